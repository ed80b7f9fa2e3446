//! Aggregate queries.

use serde::de::DeserializeOwned;
use tiergrid_api::RowsReply;

use super::{Effect, Query};
use crate::Result;
use crate::request::awaitable;

impl<T> Query<T> {
    /// Aggregates the matches into rows of type `R`, which has a field for each group path and each column.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// #[derive(serde::Deserialize)]
    /// struct Spending {
    ///     customer: String,
    ///     spent: i64,
    /// }
    ///
    /// let rows = orders.query().aggregate::<Spending>().group_by(["customer"]).column("spent", "sum(total)").await?;
    /// assert!(rows.iter().any(|row| row.customer == "ann" && row.spent == 150));
    /// # });
    /// ```
    pub fn aggregate<R>(self) -> Aggregate<R> {
        Aggregate(self.cast())
    }
}

/// The request of [`Query::aggregate`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Aggregate<R>(Query<R>);

impl<R: DeserializeOwned> Aggregate<R> {
    /// A row for each combination of these fields' values, instead of one for all matches.
    pub fn group_by(self, fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(self.0.set(|request| request.group_by.extend(fields.into_iter().map(Into::into))))
    }

    /// A column computed by `count(*)`, or by `count`, `sum`, `avg`, `min` or `max` of a field.
    pub fn column(self, name: impl Into<String>, function: impl Into<String>) -> Self {
        Self(self.0.set(|request| drop(request.aggregates.insert(name.into(), function.into()))))
    }

    async fn send(self) -> Result<Vec<R>> {
        Ok(self.0.call("/aggregate", Effect::Read).await?.json::<RowsReply<R>>()?.rows)
    }
}

awaitable!(Aggregate<R> => Vec<R>);
