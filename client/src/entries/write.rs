//! Storing and deleting one entry.

use std::sync::Arc;
use std::time::Duration;

use reqwest::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tiergrid_api::{BatchOperation, BatchVerb, EntryKey, Envelope, IdempotencyKey, Span, Version};

use super::{Entries, envelope};
use crate::error::found;
use crate::json::encode;
use crate::request::{awaitable, idempotency_key_option, if_version_option};
use crate::{Key, Result};

impl<T> Entries<T> {
    /// Stores an entry, replacing any with the same key, and its lease too.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// use tiergrid_client::ErrorCode;
    ///
    /// let order = Order { customer: "cy".into(), total: 5 };
    /// let first = orders.put("a/b", &order).if_absent().lease(Duration::from_secs(60)).await?;
    /// orders.put("a/b", &order).if_version(first.version).await?;
    ///
    /// let stale = orders.put("a/b", &order).if_version(first.version).await;
    /// assert_eq!(stale.unwrap_err().code(), Some(ErrorCode::PreconditionFailed));
    /// # });
    /// ```
    pub fn put(&self, key: impl Into<Key>, value: &T) -> Put
    where
        T: Serialize,
    {
        Put {
            entries: self.cast(),
            key: key.into(),
            value: encode(value),
            if_version: None,
            if_exists: None,
            lease: None,
            idempotency_key: None,
        }
    }

    /// Removes an entry and returns it; `None` if there was none.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// assert_eq!(orders.delete(1).await?.unwrap().value.customer, "ann");
    /// assert!(orders.delete(1).await?.is_none());
    /// # });
    /// ```
    pub fn delete(&self, key: impl Into<Key>) -> Delete<T> {
        Delete { entries: self.clone(), key: key.into(), if_version: None, idempotency_key: None }
    }

    fn operation(&self, op: BatchVerb, key: EntryKey) -> Result<BatchOperation<Arc<RawValue>>> {
        Ok(BatchOperation {
            op,
            type_name: self.name()?.clone(),
            id: key.id,
            routing: key.routing,
            value: None,
            if_version: None,
            if_exists: None,
            lease: None,
            key: None,
        })
    }
}

/// What a [`Put`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// The entry's new version.
    pub version: Version,
    /// Whether there was no such entry before.
    pub created: bool,
}

/// The request of [`Entries::put`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Put {
    entries: Entries<()>,
    key: Key,
    value: Result<Box<RawValue>>,
    if_version: Option<Version>,
    if_exists: Option<bool>,
    lease: Option<Span>,
    idempotency_key: Option<IdempotencyKey>,
}

impl Put {
    if_version_option!();
    idempotency_key_option!();

    /// Fails with `precondition_failed` if the entry exists.
    pub fn if_absent(self) -> Self {
        Self { if_exists: Some(false), ..self }
    }

    /// Fails with `precondition_failed` unless the entry exists.
    pub fn if_present(self) -> Self {
        Self { if_exists: Some(true), ..self }
    }

    /// Makes the entry expire after this long.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: Some(lease.into()), ..self }
    }

    async fn send(self) -> Result<Written> {
        let operation = BatchOperation {
            value: Some(self.value?.into()),
            if_version: self.if_version,
            if_exists: self.if_exists,
            lease: self.lease,
            key: self.idempotency_key,
            ..self.entries.operation(BatchVerb::Write, self.key.checked()?)?
        };
        let space = &self.entries.space;
        let reply = space.routes()?.write(operation, space.timeout).await?;
        Ok(Written { version: reply.version()?, created: reply.status == StatusCode::CREATED })
    }
}

awaitable!(Put => Written);

/// The request of [`Entries::delete`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Delete<T> {
    entries: Entries<T>,
    key: Key,
    if_version: Option<Version>,
    idempotency_key: Option<IdempotencyKey>,
}

impl<T: DeserializeOwned> Delete<T> {
    if_version_option!();
    idempotency_key_option!();

    async fn send(self) -> Result<Option<Envelope<T>>> {
        let key = self.key.checked()?;
        let space = &self.entries.space;
        let operation = BatchOperation {
            if_version: self.if_version,
            key: self.idempotency_key,
            ..self.entries.operation(BatchVerb::Delete, key.clone())?
        };
        let reply = space.routes()?.write(operation, space.timeout).await;
        found(reply)?.map(|reply| envelope(key, &reply)).transpose()
    }
}

awaitable!(Delete<T> => Option<Envelope<T>>);
