//! The typed handle on a type's entries. Its calls are grouped by subject in the files beside this one.

mod bulk;
mod declare;
mod modify;
mod read;
mod write;

use std::marker::PhantomData;
use std::time::Duration;

pub use bulk::*;
pub use declare::*;
pub use modify::*;
pub use read::*;
use serde::de::DeserializeOwned;
use tiergrid_api::{EntryKey, Envelope, Problem, TypeName, TypeView};
pub use write::*;

use crate::net::{HttpCall, HttpReply};
use crate::{Result, Space};

impl Space {
    /// The entries of one type, as values of `T`. The type need not exist yet.
    ///
    /// `T` may be any struct that serde maps to a JSON object, or `serde_json::Value`, or
    /// `Box<serde_json::value::RawValue>` for the documents exactly as they are stored.
    pub fn of<T>(&self, type_name: impl AsRef<str>) -> Entries<T> {
        Entries { space: self.clone(), name: TypeName::new(type_name.as_ref()), values: PhantomData }
    }
}

/// The entries of one type as values of `T`, from [`Space::of`]. Clones are cheap.
///
/// Most calls return a request that takes options and is sent by `.await`. A write returns once a majority of the
/// partition's replicas has it; one whose future is dropped may still be applied.
///
/// ```
/// # tiergrid_client::doctest!(|space: Space| {
/// let orders = space.of::<Order>("order");
/// let written = orders.put(7, &Order { customer: "ann".into(), total: 30 }).await?;
///
/// let order = orders.get(7).await?.expect("it was just written");
/// assert_eq!((order.value.total, order.version), (30, written.version));
/// # });
/// ```
pub struct Entries<T> {
    pub(crate) space: Space,
    name: Result<TypeName, Problem>,
    values: PhantomData<fn() -> T>,
}

impl<T> Clone for Entries<T> {
    fn clone(&self) -> Self {
        self.cast()
    }
}

impl<T> std::fmt::Debug for Entries<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Entries").field(&self.path("")).finish()
    }
}

impl<T> Entries<T> {
    /// The same entries as values of another Rust type.
    pub fn cast<U>(&self) -> Entries<U> {
        Entries { space: self.space.clone(), name: self.name.clone(), values: PhantomData }
    }

    /// The same entries, with another deadline for each call.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { space: self.space.with_timeout(timeout), ..self.clone() }
    }

    /// The type's declaration, and how many entries it has.
    pub async fn describe(&self) -> Result<TypeView> {
        self.space.send(HttpCall::get(self.path("")?)).await?.json()
    }

    pub(crate) fn name(&self) -> Result<&TypeName> {
        self.name.as_ref().map_err(|problem| problem.clone().into())
    }

    pub(crate) fn path(&self, rest: &str) -> Result<String> {
        Ok(self.space.routes()?.type_path(self.name()?) + rest)
    }
}

/// The entry that a reply holds as its body and ETag.
fn envelope<T: DeserializeOwned>(key: EntryKey, reply: &HttpReply) -> Result<Envelope<T>> {
    Ok(Envelope {
        id: key.id,
        routing: key.routing,
        version: reply.version()?,
        lease: None,
        value: reply.json()?,
    })
}

/// The entry with its document as a Rust value.
pub(crate) fn decoded<T: DeserializeOwned>(
    entry: Envelope<Box<serde_json::value::RawValue>>,
) -> Result<Envelope<T>> {
    let Envelope { id, routing, version, lease, value } = entry;
    Ok(Envelope { id, routing, version, lease, value: crate::json::decode(value.get().as_bytes())? })
}
