//! Naming an entry in a call.

use std::fmt::Display;

use tiergrid_api::{EntryId, EntryKey, Envelope, Problem, RoutingValue};

use crate::Result;

/// An entry's id, with its routing value if its type has a routing field.
///
/// Calls take any text or integer as a key, and an [`Envelope`] as the key of its own entry. An empty or
/// overlong id fails the call that it is used in.
///
/// ```
/// use tiergrid_client::Key;
///
/// assert_eq!(Key::from(7), Key::from("7"));
/// assert_ne!(Key::routed("ann", 7), Key::routed("bob", 7));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key(Result<EntryKey, Problem>);

impl Key {
    /// The key of entry `id` among those whose routing field holds `routing`.
    pub fn routed(routing: impl Display, id: impl Display) -> Self {
        Self(
            RoutingValue::new(routing.to_string()).and_then(|routing| {
                Ok(EntryKey { id: EntryId::new(id.to_string())?, routing: Some(routing) })
            }),
        )
    }

    pub(crate) fn checked(self) -> Result<EntryKey> {
        Ok(self.0?)
    }
}

macro_rules! from_text {
    ($($source:ty),*) => {$(
        impl From<$source> for Key {
            fn from(id: $source) -> Self {
                Self(EntryId::new(id.to_string()).map(|id| EntryKey { id, routing: None }))
            }
        }
    )*};
}

from_text!(&str, String, &String, EntryId, &EntryId, i32, u32, i64, u64, usize);

impl From<EntryKey> for Key {
    fn from(key: EntryKey) -> Self {
        Self(Ok(key))
    }
}

impl<V> From<&Envelope<V>> for Key {
    fn from(entry: &Envelope<V>) -> Self {
        EntryKey { id: entry.id.clone(), routing: entry.routing.clone() }.into()
    }
}
