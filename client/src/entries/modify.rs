//! Changing an entry that exists: parts of its document, or its lease.

use std::collections::BTreeMap;
use std::time::Duration;

use reqwest::Method;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tiergrid_api::{
    EntryKey, Envelope, ErrorCode, IdempotencyKey, LeaseRequest, Precondition, Problem, Version,
};

use super::{Entries, decoded, envelope};
use crate::error::found;
use crate::json::{decode, encode};
use crate::net::{AttemptError, CallLength, HttpCall, HttpReply, Retry, Routes};
use crate::request::{awaitable, idempotency_key_option, if_version_option};
use crate::{Change, Error, Key, Result};

impl<T> Entries<T> {
    /// Applies a [`Change`] and returns the new entry. It fails with `entry_not_found` if there is none.
    pub fn change(&self, key: impl Into<Key>, change: Change) -> Modify<T> {
        self.modify(key.into(), Method::POST, "/change", |call| call.json(&change.0?))
    }

    /// Applies a JSON merge patch (RFC 7396) and returns the new entry.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// assert_eq!(orders.merge(1, json!({"total": 31})).await?.value, Order { customer: "ann".into(), total: 31 });
    /// # });
    /// ```
    pub fn merge(&self, key: impl Into<Key>, patch: impl Serialize) -> Modify<T> {
        let typed = |call: HttpCall| call.header("content-type", "application/merge-patch+json").json(&patch);
        self.modify(key.into(), Method::PATCH, "", typed)
    }

    /// Applies a JSON Patch (RFC 6902) and returns the new entry.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let order = orders.patch(1, json!([{"op": "replace", "path": "/total", "value": 31}])).await?;
    /// assert_eq!(order.value.total, 31);
    /// # });
    /// ```
    pub fn patch(&self, key: impl Into<Key>, operations: impl Serialize) -> Modify<T> {
        let typed =
            |call: HttpCall| call.header("content-type", "application/json-patch+json").json(&operations);
        self.modify(key.into(), Method::PATCH, "", typed)
    }

    /// Makes an entry expire after this long from now, and returns its new version.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let version = orders.renew_lease(1, Duration::from_secs(30)).await?;
    /// orders.remove_lease(1).if_version(version).await?;
    /// # });
    /// ```
    pub fn renew_lease(&self, key: impl Into<Key>, lease: Duration) -> SetLease {
        let body = |call: HttpCall| call.json(&LeaseRequest { lease: lease.into() });
        SetLease(self.cast().modify(key.into(), Method::PUT, "/lease", body))
    }

    /// Lets an entry live until it is removed, and returns its new version.
    pub fn remove_lease(&self, key: impl Into<Key>) -> SetLease {
        SetLease(self.cast().modify(key.into(), Method::DELETE, "/lease", Ok))
    }

    fn modify(
        &self,
        key: Key,
        method: Method,
        suffix: &str,
        body: impl FnOnce(HttpCall) -> Result<HttpCall>,
    ) -> Modify<T> {
        let call = key
            .checked()
            .and_then(|key| Ok((body(HttpCall::on_entry(method, &self.path("")?, &key, suffix))?, key)));
        Modify { entries: self.clone(), call, if_version: None, idempotency_key: None }
    }
}

impl<T: Serialize + DeserializeOwned> Entries<T> {
    /// Reads an entry, lets `edit` change it, and stores it unless somebody else has written it meanwhile; then it
    /// starts again, until the deadline. Returns the new entry, or `None` if there is none.
    ///
    /// Only the top-level fields that `edit` changed are sent, so the entry keeps its lease and any fields that `T`
    /// does not have. For a much-contended counter, [`change`](Self::change) is quicker.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let order = orders.update(1, |order| order.total *= 2).await?;
    /// assert_eq!(order.unwrap().value.total, 60);
    /// # });
    /// ```
    pub async fn update(
        &self,
        key: impl Into<Key>,
        mut edit: impl FnMut(&mut T),
    ) -> Result<Option<Envelope<T>>> {
        let key = key.into().checked()?;
        let mut retry = Retry::with(None, CallLength::Long, self.space.timeout);
        loop {
            let entries = self.with_timeout(retry.time_left());
            let Some(stored) = entries.cast::<Box<RawValue>>().get(key.clone()).await? else {
                return Ok(None);
            };
            let patch = {
                let mut value: T = decode(stored.value.get().as_bytes())?;
                let before = encode(&value)?;
                edit(&mut value);
                differences(&stored.value, &before, &encode(&value)?)?
            };
            if patch.is_empty() {
                return Ok(Some(decoded(stored)?));
            }
            match found(entries.patch(key.clone(), patch).if_version(stored.version).send().await) {
                Err(error) if error.is(ErrorCode::PreconditionFailed) => {}
                outcome => return outcome,
            }
            let detail = "others kept writing the entry until the deadline: allow longer, or use `change`";
            if retry.after(AttemptError::NotSent(String::new())).await.is_err() {
                return Err(Error::Refused(Problem::new(ErrorCode::PreconditionFailed, detail)));
            }
        }
    }
}

#[derive(Serialize)]
struct PatchStep {
    op: &'static str,
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
}

/// A JSON Patch that applies the changes between `before` and `after` to `stored`.
fn differences(stored: &RawValue, before: &RawValue, after: &RawValue) -> Result<Vec<PatchStep>> {
    let fields = |json: &RawValue| decode::<BTreeMap<String, Box<RawValue>>>(json.get().as_bytes());
    let stored = fields(stored)?;
    let before = fields(before)?;
    let after = fields(after)?;
    let step = |op, name: &str, value| PatchStep {
        op,
        path: format!("/{}", name.replace('~', "~0").replace('/', "~1")),
        value,
    };
    let gone = before.keys().filter(|name| !after.contains_key(*name) && stored.contains_key(*name));
    let changed =
        after.iter().filter(|(name, value)| before.get(*name).is_none_or(|old| old.get() != value.get()));
    let removals = gone.map(|name| step("remove", name, None));
    Ok(removals.chain(changed.map(|(name, value)| step("add", name, Some(value.clone())))).collect())
}

/// The request of [`Entries::change`], [`merge`](Entries::merge) and [`patch`](Entries::patch).
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Modify<T> {
    entries: Entries<T>,
    call: Result<(HttpCall, EntryKey)>,
    if_version: Option<Version>,
    idempotency_key: Option<IdempotencyKey>,
}

impl<T: DeserializeOwned> Modify<T> {
    if_version_option!();
    idempotency_key_option!();

    async fn exchange(self) -> Result<(EntryKey, HttpReply)> {
        let (call, key) = self.call?;
        let space = &self.entries.space;
        let routes = space.routes()?;
        let partition = routes.partition_of_entry(&key.id, key.routing.as_ref()).await;
        let call = call
            .precondition(self.if_version.map_or(Precondition::None, Precondition::Version))
            .keyed(self.idempotency_key.unwrap_or_else(|| Routes::fresh_key(partition)));
        Ok((key, routes.send(&call, partition, space.timeout).await?))
    }

    async fn send(self) -> Result<Envelope<T>> {
        let (key, reply) = self.exchange().await?;
        envelope(key, &reply)
    }
}

awaitable!(Modify<T> => Envelope<T>);

/// The request of [`Entries::renew_lease`] and [`remove_lease`](Entries::remove_lease).
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct SetLease(Modify<()>);

impl SetLease {
    /// As [`Modify::if_version`].
    pub fn if_version(self, version: Version) -> Self {
        Self(self.0.if_version(version))
    }

    /// As [`Modify::idempotency_key`].
    pub fn idempotency_key(self, key: IdempotencyKey) -> Self {
        Self(self.0.idempotency_key(key))
    }

    async fn send(self) -> Result<Version> {
        self.0.exchange().await?.1.version()
    }
}

awaitable!(SetLease => Version);
