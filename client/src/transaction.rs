//! Several operations in one partition that all happen or none.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tiergrid_api::{
    IdempotencyKey, Problem, TransactionOperation, TransactionReply, TransactionRequest, TransactionResult,
    TransactionVerb, Version,
};

use crate::json::{decode, encode};
use crate::net::{HttpCall, Routes};
use crate::request::{awaitable, idempotency_key_option};
use crate::{Change, Entries, Key, Result, Space};

impl Space {
    /// Starts a [`Transaction`].
    pub fn transaction(&self) -> Transaction {
        Transaction { space: self.clone(), operations: Ok(Vec::new()), idempotency_key: None }
    }
}

/// Operations on entries of any types in one partition, which all happen or none. Give the types a routing field
/// and the entries one routing value; otherwise it fails with `cross_partition`.
///
/// Each operation sees what the earlier ones did. A condition applies to the operation just before it.
///
/// ```
/// # tiergrid_client::doctest!(|space: Space| {
/// use tiergrid_client::{Change, Key};
///
/// let (orders, accounts) = (space.of::<Order>("order"), space.of::<Value>("account"));
/// orders.declare().routing("customer").await?;
/// accounts.declare().routing("customer").await?;
/// let account = Key::routed("ann", "main");
/// accounts.put(account.clone(), &json!({"customer": "ann", "balance": 100})).await?;
///
/// let done = space
///     .transaction()
///     .put(&orders, Key::routed("ann", 7), &Order { customer: "ann".into(), total: 30 })
///     .if_absent()
///     .change(&accounts, account, Change::new().increment("balance", -30))
///     .await?;
/// assert_eq!(done.value::<Value>(1)?.unwrap()["balance"], 70);
/// # });
/// ```
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Transaction {
    space: Space,
    operations: Result<Vec<TransactionOperation>>,
    idempotency_key: Option<IdempotencyKey>,
}

impl Transaction {
    idempotency_key_option!();

    /// Reads an entry, which may be missing.
    pub fn get<T>(self, entries: &Entries<T>, key: impl Into<Key>) -> Self {
        self.add(TransactionVerb::Get, entries, key.into())
    }

    /// Stores an entry.
    pub fn put<T: Serialize>(self, entries: &Entries<T>, key: impl Into<Key>, value: &T) -> Self {
        self.add(TransactionVerb::Write, entries, key.into()).amend(encode(value), |it| &mut it.value)
    }

    /// Changes an entry, which must exist.
    pub fn change<T>(self, entries: &Entries<T>, key: impl Into<Key>, change: Change) -> Self {
        self.add(TransactionVerb::Change, entries, key.into()).amend(change.0, |it| &mut it.change)
    }

    /// Removes an entry, which must exist.
    pub fn delete<T>(self, entries: &Entries<T>, key: impl Into<Key>) -> Self {
        self.add(TransactionVerb::Delete, entries, key.into())
    }

    /// Only tests the conditions that follow; with none, that the entry exists.
    pub fn check<T>(self, entries: &Entries<T>, key: impl Into<Key>) -> Self {
        self.add(TransactionVerb::Check, entries, key.into())
    }

    /// The last operation's entry must have this version.
    pub fn if_version(self, version: Version) -> Self {
        self.amend(Ok(version), |it| &mut it.if_version)
    }

    /// The last operation's entry must not exist.
    pub fn if_absent(self) -> Self {
        self.amend(Ok(false), |it| &mut it.if_exists)
    }

    /// The last operation's entry must exist.
    pub fn if_present(self) -> Self {
        self.amend(Ok(true), |it| &mut it.if_exists)
    }

    /// Each field of this object must be equal in the last operation's entry.
    pub fn only_if(self, template: impl Serialize) -> Self {
        self.amend(encode(&template), |it| &mut it.only_if)
    }

    /// The entry that the last operation stores expires after this long.
    pub fn lease(self, lease: Duration) -> Self {
        self.amend(Ok(lease.into()), |it| &mut it.lease)
    }

    fn add<T>(self, verb: TransactionVerb, entries: &Entries<T>, key: Key) -> Self {
        let operations = self.operations.and_then(|mut operations| {
            if entries.space.routes()?.path != self.space.routes()?.path {
                return Err(Problem::invalid("a transaction's entries must all be of its own space").into());
            }
            let key = key.checked()?;
            let mut operation = TransactionOperation::new(verb, entries.name()?.clone(), key.id);
            operation.routing = key.routing;
            operations.push(operation);
            Ok(operations)
        });
        Self { operations, ..self }
    }

    fn amend<V>(self, value: Result<V>, field: fn(&mut TransactionOperation) -> &mut Option<V>) -> Self {
        let operations = self.operations.and_then(|mut operations| {
            let last = operations
                .last_mut()
                .ok_or_else(|| Problem::invalid("put each condition after its operation"))?;
            *field(last) = Some(value?);
            Ok(operations)
        });
        Self { operations, ..self }
    }

    async fn send(self) -> Result<Committed> {
        let operations = self.operations?;
        let routes = self.space.routes()?;
        let partition = match operations.first() {
            Some(first) => routes.partition_of_entry(&first.id, first.routing.as_ref()).await,
            None => None,
        };
        let call = HttpCall::post(self.space.path("/transactions")?)
            .short()
            .json(&TransactionRequest { operations })?;
        let call = call.keyed(self.idempotency_key.unwrap_or_else(|| Routes::fresh_key(partition)));
        Ok(Committed(routes.send(&call, partition, self.space.timeout).await?.json()?))
    }
}

awaitable!(Transaction => Committed);

/// The results of a [`Transaction`], by the number of the operation, from 0.
#[derive(Clone, Debug)]
pub struct Committed(TransactionReply<Box<RawValue>>);

impl Committed {
    /// The version that an operation read, made or removed; `None` if it found no entry.
    pub fn version(&self, operation: usize) -> Option<Version> {
        self.result(operation).map(|result| result.version)
    }

    /// The document that a get read, a change made or a delete removed.
    pub fn value<T: DeserializeOwned>(&self, operation: usize) -> Result<Option<T>> {
        let json = self.result(operation).and_then(|result| result.value.as_ref());
        json.map(|json| decode(json.get().as_bytes())).transpose()
    }

    fn result(&self, operation: usize) -> Option<&TransactionResult<Box<RawValue>>> {
        self.0.results.get(operation)?.as_ref()
    }
}
