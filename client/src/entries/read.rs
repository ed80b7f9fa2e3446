//! Reading entries by id.

use serde::de::DeserializeOwned;
use tiergrid_api::limits::PAGE_ENTRIES_MAX;
use tiergrid_api::{Consistency, EntryKey, Envelope, GetReply, GetRequest};

use super::{Entries, envelope};
use crate::error::found;
use crate::net::HttpCall;
use crate::request::{awaitable, consistency_option};
use crate::{Key, Result};

impl<T> Entries<T> {
    /// Reads one entry; `None` if there is none.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// use tiergrid_client::Consistency;
    ///
    /// assert_eq!(orders.get("1").consistency(Consistency::Quorum).await?.unwrap().value.customer, "ann");
    /// assert!(orders.get("no/such id").await?.is_none());
    /// # });
    /// ```
    pub fn get(&self, key: impl Into<Key>) -> Get<T> {
        Get { entries: self.clone(), key: key.into(), consistency: Consistency::default() }
    }

    /// Reads several entries, in the order of their keys.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let found = orders.get_all([1, 99]).await?;
    /// assert!(found[0].is_some() && found[1].is_none());
    /// # });
    /// ```
    pub fn get_all(&self, keys: impl IntoIterator<Item = impl Into<Key>>) -> GetAll<T> {
        let keys = keys.into_iter().map(|key| key.into().checked()).collect();
        GetAll { entries: self.clone(), keys, consistency: Consistency::default() }
    }
}

/// The request of [`Entries::get`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Get<T> {
    entries: Entries<T>,
    key: Key,
    consistency: Consistency,
}

impl<T: DeserializeOwned> Get<T> {
    consistency_option!();

    async fn send(self) -> Result<Option<Envelope<T>>> {
        let key = self.key.checked()?;
        let space = &self.entries.space;
        let reply = space.routes()?.get(self.entries.name()?, &key, self.consistency, space.timeout).await;
        found(reply)?.map(|reply| envelope(key, &reply)).transpose()
    }
}

awaitable!(Get<T> => Option<Envelope<T>>);

/// The request of [`Entries::get_all`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct GetAll<T> {
    entries: Entries<T>,
    keys: Result<Vec<EntryKey>>,
    consistency: Consistency,
}

impl<T: DeserializeOwned> GetAll<T> {
    consistency_option!();

    async fn send(self) -> Result<Vec<Option<Envelope<T>>>> {
        let mut entries = Vec::new();
        for keys in self.keys?.chunks(PAGE_ENTRIES_MAX as usize) {
            let call = HttpCall::post(self.entries.path("/get")?).consistency(self.consistency);
            let reply = self.entries.space.send(call.json(&GetRequest { ids: keys.to_vec() })?).await?;
            entries.extend(reply.json::<GetReply<T>>()?.entries);
        }
        Ok(entries)
    }
}

awaitable!(GetAll<T> => Vec<Option<Envelope<T>>>);
