//! Describing a change to part of an entry.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::value::RawValue;
use tiergrid_api as api;

use crate::Result;
use crate::json::encode;

/// Changes to some fields of a document, which happen together and leave the other fields exactly as they are.
/// Fields are named by paths such as `address.city`.
///
/// ```
/// # tiergrid_client::doctest!(|orders: Entries<Order>| {
/// use tiergrid_client::Change;
///
/// let change = Change::new().only_if(json!({"customer": "ann"})).increment("total", -5).append("tags", "discount");
/// let order = orders.cast::<Value>().change(1, change).await?;
/// assert_eq!(order.value, json!({"customer": "ann", "total": 25, "tags": ["discount"]}));
/// # });
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Change(pub(crate) Result<api::Change>);

impl Default for Change {
    fn default() -> Self {
        Self::new()
    }
}

impl Change {
    /// A change that does nothing yet.
    pub fn new() -> Self {
        Self(Ok(api::Change::default()))
    }

    /// Gives a field a value.
    pub fn set(self, path: impl Into<String>, value: impl Serialize) -> Self {
        self.with(|change| &mut change.set, path.into(), value)
    }

    /// Removes a field.
    pub fn unset(mut self, path: impl Into<String>) -> Self {
        if let Ok(change) = &mut self.0 {
            change.unset.push(path.into());
        }
        self
    }

    /// Adds to a number. A missing field counts as 0, and an integer overflow fails the change.
    pub fn increment(self, path: impl Into<String>, by: impl Serialize) -> Self {
        self.with(|change| &mut change.increment, path.into(), by)
    }

    /// Adds one element at the end of an array.
    pub fn append(self, path: impl Into<String>, element: impl Serialize) -> Self {
        self.with(|change| &mut change.append, path.into(), element)
    }

    /// Removes every equal element from an array.
    pub fn remove(self, path: impl Into<String>, element: impl Serialize) -> Self {
        self.with(|change| &mut change.remove, path.into(), element)
    }

    /// Fails with `precondition_failed` unless each field of this object is equal in the document.
    pub fn only_if(self, template: impl Serialize) -> Self {
        Self(self.0.and_then(|mut change| {
            change.only_if = Some(encode(&template)?);
            Ok(change)
        }))
    }

    fn with(
        self,
        part: fn(&mut api::Change) -> &mut BTreeMap<String, Box<RawValue>>,
        path: String,
        value: impl Serialize,
    ) -> Self {
        Self(self.0.and_then(|mut change| {
            if part(&mut change).insert(path.clone(), encode(&value)?).is_some() {
                let detail = format!("the change does the same to `{path}` twice: name each field once");
                return Err(api::Problem::invalid(detail).into());
            }
            Ok(change)
        }))
    }
}
