//! Following a type's changes, as a stream that resumes by itself.

mod connection;
mod near;
mod sse;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
pub use near::{NearCache, NearCacheBuilder};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tiergrid_api::{Envelope, EventKind};

use self::connection::EventConnection;
use crate::json::decode;
use crate::net::{AttemptError, HttpCall};
use crate::request::awaitable;
use crate::{Entries, Error, Query, Result, Space};

/// The pause before reconnecting, so that a stream that keeps closing at once does not cause a busy loop.
const REOPEN_PAUSE: Duration = Duration::from_millis(100);

impl<T> Entries<T> {
    /// Short for `query().events()`.
    pub fn events(&self) -> Subscribe<T> {
        self.query().events()
    }
}

impl<T> Query<T> {
    /// Subscribes to the changes of matching entries. Every change after the `.await` is in the stream, once, and in order within
    /// its partition. The stream resumes by itself on another node when its connection breaks.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// use tiergrid_client::EventKind;
    ///
    /// let mut events = orders.filter("total > ?").bind(100).events().await?;
    /// orders.delete(1).await?;
    /// orders.delete(3).await?;
    ///
    /// let event = events.try_next().await?.unwrap();
    /// assert_eq!((event.kind, event.entry.value.total), (EventKind::Take, 120));
    /// # });
    /// ```
    pub fn events(self) -> Subscribe<T> {
        Subscribe { query: self, after: None }
    }
}

/// A position in a type's stream of changes, valid on any node. Store it as text to resume after a restart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventId(String);

impl EventId {
    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<String> for EventId {
    fn from(text: String) -> Self {
        Self(text)
    }
}

/// One change of one entry.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Event<T> {
    /// What happened.
    pub kind: EventKind,
    /// The entry after the change; for a removal, its last state.
    pub entry: Envelope<T>,
    /// Where to [resume](Subscribe::after) after this event.
    pub id: EventId,
}

/// The request of [`Query::events`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Subscribe<T> {
    query: Query<T>,
    after: Option<EventId>,
}

impl<T: DeserializeOwned + Send + 'static> Subscribe<T> {
    /// Starts after an earlier event instead of now. It fails with `events_gone` if that is too long ago.
    pub fn after(self, id: EventId) -> Self {
        Self { after: Some(id), ..self }
    }

    async fn send(self) -> Result<Events<T>> {
        let (space, call) = self.query.into_subscription()?;
        let connection = EventConnection::open(&space, &call, self.after.as_ref()).await?;
        let next = |subscription: Option<Subscription>| async {
            let mut subscription = subscription?;
            let event = subscription.next().await;
            let ended = matches!(event, Err(Error::Refused(_)));
            Some((event, (!ended).then_some(subscription)))
        };
        let subscription = Subscription { space, call, connection, broken: false };
        Ok(Events(stream::unfold(Some(subscription), next).fuse().boxed()))
    }
}

awaitable!(Subscribe<T> => Events<T>);

struct Subscription {
    space: Space,
    call: HttpCall,
    connection: EventConnection,
    broken: bool,
}

impl Subscription {
    async fn next<T: DeserializeOwned>(&mut self) -> Result<Event<T>> {
        loop {
            if self.broken {
                tokio::time::sleep(REOPEN_PAUSE).await;
                self.connection =
                    EventConnection::open(&self.space, &self.call, Some(&self.connection.position)).await?;
                self.broken = false;
            }
            match self.connection.next().await {
                Ok((kind, json)) => {
                    return Ok(Event { kind, entry: decode(&json)?, id: self.connection.position.clone() });
                }
                Err(AttemptError::Answered(problem)) if !problem.code.is_transient() => {
                    return Err(problem.into());
                }
                Err(_) => self.broken = true,
            }
        }
    }
}

/// A stream of [`Event`]s, from [`Query::events`].
///
/// It ends only after an [`Error::Refused`], such as `events_gone`. After any other error, as when no node answered
/// within the deadline or an entry does not fit `T`, it may be polled again and goes on without a gap.
#[must_use = "a stream does nothing unless it is polled"]
pub struct Events<T>(BoxStream<'static, Result<Event<T>>>);

impl<T> Stream for Events<T> {
    type Item = Result<Event<T>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl<T> fmt::Debug for Events<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}
