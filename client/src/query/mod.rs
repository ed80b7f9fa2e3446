//! Queries: one builder says which entries are meant, and its last method says what to do with them.

mod aggregate;
mod read;
mod worker;
mod write;

use std::fmt::Display;
use std::time::Duration;

pub use aggregate::Aggregate;
use serde::Serialize;
use tiergrid_api::{Consistency, Cursor, IdempotencyKey, Problem, QueryRequest, RoutingValue};
pub use worker::{Worked, Worker};
pub use write::{Sweep, Take};

use crate::json::encode;
use crate::net::{HttpCall, HttpReply, Routes};
use crate::request::consistency_option;
use crate::{Entries, Result, Space};

/// The longest that one request waits for a match. Load balancers cut off connections that are silent for a minute.
const WAIT_SLICE_MAX: Duration = Duration::from_secs(30);

impl<T> Entries<T> {
    /// A query for all entries, which its methods narrow.
    pub fn query(&self) -> Query<T> {
        Query {
            entries: self.clone(),
            request: Ok(QueryRequest::default()),
            consistency: Consistency::default(),
            wait: Duration::ZERO,
            page_size: None,
        }
    }

    /// Short for `query().filter(condition)`.
    pub fn filter(&self, condition: impl Into<String>) -> Query<T> {
        self.query().filter(condition)
    }
}

/// Picks entries of one type, from [`Entries::query`].
///
/// ```
/// # tiergrid_client::doctest!(|orders: Entries<Order>| {
/// let large = orders.filter("total > ?").bind(50).order_by(["-total"]).all().await?;
/// assert_eq!(large.iter().map(|order| order.value.total).collect::<Vec<_>>(), [120, 80]);
///
/// assert_eq!(orders.query().matching(json!({"customer": "ann"})).count().await?, 2);
/// # });
/// ```
#[derive(Debug)]
#[must_use = "a query does nothing by itself"]
pub struct Query<T> {
    entries: Entries<T>,
    request: Result<QueryRequest>,
    consistency: Consistency,
    wait: Duration,
    page_size: Option<u32>,
}

impl<T> Clone for Query<T> {
    fn clone(&self) -> Self {
        self.cast()
    }
}

/// Whether a query changes entries, and under which key if the caller chose one.
enum Effect {
    Read,
    Write(Option<IdempotencyKey>),
}

impl<T> Query<T> {
    consistency_option!();

    /// Only the entries that meet a SQL condition, such as `total > ? AND 'gift' = ANY(tags)`. Several conditions
    /// must all hold. Pass users' text with [`bind`](Self::bind), never inside the condition.
    pub fn filter(self, condition: impl Into<String>) -> Self {
        self.set(|request| request.condition = Some(both(request.condition.take(), condition.into())))
    }

    /// The value of the next `?`.
    pub fn bind(self, value: impl Serialize) -> Self {
        self.try_set(encode(&value), |request, value| request.params.push(value))
    }

    /// Only the entries in which each field of this object is equal.
    pub fn matching(self, template: impl Serialize) -> Self {
        self.try_set(encode(&template), |request, template| request.template = Some(template))
    }

    /// Only the entries with this routing value, which takes one partition instead of all.
    pub fn routing(self, value: impl Display) -> Self {
        let value = RoutingValue::new(value.to_string()).map_err(Into::into);
        self.try_set(value, |request, value| request.routing = Some(value))
    }

    /// Sorts by field paths; a leading `-` descends. Ties go by id.
    pub fn order_by(self, fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.set(|request| request.order_by.extend(fields.into_iter().map(Into::into)))
    }

    /// Limits the number of entries.
    pub fn limit(self, limit: u64) -> Self {
        self.set(|request| request.limit = Some(limit))
    }

    /// How many entries each request of a [`stream`](Self::stream) asks for, up to 10,000.
    pub fn page_size(self, entries: u32) -> Self {
        Self { page_size: Some(entries), ..self }
    }

    /// Continues where an earlier [`page`](Self::page) of the same query ended.
    pub fn after(self, cursor: Cursor) -> Self {
        self.set(|request| request.cursor = Some(cursor))
    }

    /// Makes a read or a take wait this long for a first match, beyond the call's deadline. A failover may lengthen
    /// the wait by up to 30 seconds.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// Fills in each entry's remaining `lease`.
    pub fn with_leases(self) -> Self {
        self.set(|request| request.leases = true)
    }

    /// Returns only these field paths, as values of `U`.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let first = orders.query().select::<Value>(["total"]).first().await?;
    /// assert_eq!(first.unwrap().value, json!({"total": 30}));
    /// # });
    /// ```
    pub fn select<U>(self, fields: impl IntoIterator<Item = impl Into<String>>) -> Query<U> {
        self.cast().set(|request| request.select = Some(fields.into_iter().map(Into::into).collect()))
    }

    fn cast<U>(&self) -> Query<U> {
        let Self { consistency, wait, page_size, .. } = *self;
        Query { entries: self.entries.cast(), request: self.request.clone(), consistency, wait, page_size }
    }

    fn set(self, edit: impl FnOnce(&mut QueryRequest)) -> Self {
        self.try_set(Ok(()), |request, ()| edit(request))
    }

    fn try_set<V>(self, value: Result<V>, edit: impl FnOnce(&mut QueryRequest, V)) -> Self {
        let request = self.request.and_then(|mut request| {
            edit(&mut request, value?);
            Ok(request)
        });
        Self { request, ..self }
    }

    /// The call on `T/events` that follows the matches.
    pub(crate) fn into_subscription(self) -> Result<(Space, HttpCall)> {
        let QueryRequest {
            condition,
            params,
            template,
            routing,
            select,
            order_by,
            limit,
            cursor,
            leases,
            ..
        } = self.request?;
        if select.is_some() || !order_by.is_empty() || limit.is_some() || cursor.is_some() || leases {
            return Err(
                Problem::invalid("events take only `filter`, `bind`, `matching` and `routing`").into()
            );
        }
        let call = HttpCall::get(self.entries.path("/events")?)
            .parameter("where", condition)
            .parameter("params", (!params.is_empty()).then(|| encode(&params)).transpose()?)
            .parameter("template", template)
            .parameter("routing", routing);
        Ok((self.entries.space, call))
    }

    /// Splits the wait into requests of equal length, so that a retry of any of them has the same body. Returns
    /// their number and length.
    fn wait_slices(&self) -> (u32, Duration) {
        let wait = self.wait.min(WAIT_SLICE_MAX * u32::MAX);
        let count = (wait.as_nanos().div_ceil(WAIT_SLICE_MAX.as_nanos()) as u32).max(1);
        (count, wait / count)
    }

    /// Makes one request to `T/{verb}`, which waits for one slice.
    async fn call(&self, verb: &str, effect: Effect) -> Result<HttpReply> {
        let mut request = self.request.clone()?;
        let space = &self.entries.space;
        let (_, wait) = self.wait_slices();
        request.wait = (!wait.is_zero()).then_some(wait.into());
        let routes = space.routes()?;
        let partition = match &request.routing {
            Some(routing) => routes.partition_of(routing.as_str()).await,
            None => None,
        };
        let call = HttpCall::post(self.entries.path(verb)?).json(&request)?;
        let call = match effect {
            Effect::Read => call.consistency(self.consistency),
            Effect::Write(key) => call.keyed(key.unwrap_or_else(|| Routes::fresh_key(partition))),
        };
        routes.send(&call, partition, space.timeout.saturating_add(wait)).await
    }
}

/// The condition that holds where both do.
fn both(first: Option<String>, second: String) -> String {
    // On lines of their own, so that a trailing comment does not swallow a bracket.
    first.map_or(second.clone(), |first| format!("({first}\n) AND ({second}\n)"))
}
