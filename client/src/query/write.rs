//! The queries that remove or change their matches.

use std::time::Duration;

use serde::de::DeserializeOwned;
use tiergrid_api::{CountReply, Envelope, IdempotencyKey, Page};

use super::{Effect, Query};
use crate::request::{awaitable, idempotency_key_option};
use crate::{Change, Result};

impl<T> Query<T> {
    /// Removes up to [`limit`](Self::limit) matches, by default one, and returns them. No two takes get the same
    /// entry.
    ///
    /// If the future is dropped, or the process ends, what was taken is lost. [`hold`](Take::hold) avoids that.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let taken = orders.filter("customer = 'bob'").wait(Duration::from_secs(5)).take().await?;
    /// assert_eq!(taken[0].value.total, 80);
    /// assert_eq!(orders.query().count().await?, 2);
    /// # });
    /// ```
    pub fn take(self) -> Take<T> {
        Take { query: self, idempotency_key: None }
    }

    /// Removes every match, and returns how many there were. It works in steps and is not atomic; millions of entries
    /// need a [longer deadline](crate::Entries::with_timeout).
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// assert_eq!(orders.filter("total < 100").clear().await?, 2);
    /// # });
    /// ```
    pub fn clear(self) -> Sweep {
        Sweep { query: self.cast(), verb: "/clear", idempotency_key: None }
    }

    /// Changes every match, and returns how many there were. Like [`clear`](Self::clear), it works in steps.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// use tiergrid_client::Change;
    ///
    /// assert_eq!(orders.filter("customer = 'ann'").change(Change::new().increment("total", 1)).await?, 2);
    /// # });
    /// ```
    pub fn change(self, change: Change) -> Sweep {
        let query = self.cast().try_set(change.0, |request, change| request.change = Some(change));
        Sweep { query, verb: "/change", idempotency_key: None }
    }
}

/// The request of [`Query::take`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Take<T> {
    query: Query<T>,
    idempotency_key: Option<IdempotencyKey>,
}

impl<T: DeserializeOwned> Take<T> {
    idempotency_key_option!();

    /// Hides the entries from other takes for this long, instead of removing them. To finish with one, delete it
    /// with the version that the take gave; otherwise it comes back. A [`Worker`](crate::Worker) does this in a
    /// loop.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// for order in orders.query().limit(10).take().hold(Duration::from_secs(30)).await? {
    ///     orders.delete(&order).if_version(order.version).await?;
    /// }
    /// assert_eq!(orders.query().count().await?, 0);
    /// # });
    /// ```
    pub fn hold(self, hold: Duration) -> Self {
        Self { query: self.query.set(|request| request.hold = Some(hold.into())), ..self }
    }

    async fn send(self) -> Result<Vec<Envelope<T>>> {
        for slice in 0..self.query.wait_slices().0 {
            // Derived from the caller's key, so that a repeat of the whole take meets the same replies.
            let key = match &self.idempotency_key {
                Some(key) if slice > 0 => Some(IdempotencyKey::new(format!("{}~{slice}", key.as_str()))?),
                key => key.clone(),
            };
            let Page { entries, .. } = self.query.call("/take", Effect::Write(key)).await?.json()?;
            if !entries.is_empty() {
                return Ok(entries);
            }
        }
        Ok(Vec::new())
    }
}

awaitable!(Take<T> => Vec<Envelope<T>>);

/// The request of [`Query::clear`] and [`Query::change`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Sweep {
    query: Query<()>,
    verb: &'static str,
    idempotency_key: Option<IdempotencyKey>,
}

impl Sweep {
    idempotency_key_option!();

    async fn send(self) -> Result<u64> {
        Ok(self.query.call(self.verb, Effect::Write(self.idempotency_key)).await?.json::<CountReply>()?.count)
    }
}

awaitable!(Sweep => u64);
