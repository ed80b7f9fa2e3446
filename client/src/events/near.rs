//! A cache in the client's own memory, which events keep fresh.
//!
//! Events only remove entries; reads put them in. A read first leaves a ticket under its key, and stores its answer
//! only if the ticket is still there. An event removes the ticket, so an answer that may be older than the event is
//! never kept. While the event stream is down, the cache is empty and takes no tickets.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tiergrid_api::{EntryKey, Envelope, Problem};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use super::REOPEN_PAUSE;
use super::connection::EventConnection;
use crate::net::HttpCall;
use crate::{Entries, Key, Result, Space, Written};

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(5);

impl<T> Entries<T> {
    /// Starts a [`NearCache`] of up to `capacity` entries.
    pub fn near_cache(&self, capacity: usize) -> NearCacheBuilder<T> {
        NearCacheBuilder { entries: self.clone(), capacity, max_age: Duration::from_secs(60) }
    }
}

/// The request of [`Entries::near_cache`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct NearCacheBuilder<T> {
    entries: Entries<T>,
    capacity: usize,
    max_age: Duration,
}

impl<T> NearCacheBuilder<T> {
    /// How long an entry may be served before it is read again, whatever the events say. The default is a minute.
    pub fn max_age(self, max_age: Duration) -> Self {
        Self { max_age, ..self }
    }
}

impl<T: DeserializeOwned + Send + Sync + 'static> IntoFuture for NearCacheBuilder<T> {
    type Output = Result<NearCache<T>>;
    type IntoFuture = std::pin::Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { entries, capacity, max_age } = self;
        Box::pin(async move {
            let capacity = NonZeroUsize::new(capacity)
                .ok_or_else(|| Problem::invalid("a near cache needs a capacity of at least 1"))?;
            let call = HttpCall::get(entries.path("/events")?);
            let connection = EventConnection::open(&entries.space, &call, None).await?;
            // Sized as it fills, so that a generous capacity costs nothing.
            let mut slots = LruCache::unbounded();
            slots.resize(capacity);
            let state = Arc::new(Mutex::new(State { slots, following: true, tickets: 0 }));
            let task =
                tokio::spawn(follow(entries.space.clone(), call, connection, CacheGuard(state.clone())));
            Ok(NearCache { entries, max_age, state, _task: Arc::new(AbortOnDrop(task.abort_handle())) })
        })
    }
}

/// Serves repeated reads of a type from the client's memory. Clones share one cache.
///
/// **Its answers may be stale.** Another writer's change shows once its event has arrived, usually within
/// milliseconds. When the stream breaks the cache is emptied, and reads go to the cluster until it is back; a
/// connection that dies in silence is noticed after 15 seconds. No answer is ever older than
/// [`max_age`](NearCacheBuilder::max_age). Writes made through the cache show at once.
///
/// ```
/// # tiergrid_client::doctest!(|orders: Entries<Order>| {
/// let cache = orders.near_cache(10_000).await?;
/// assert_eq!(cache.get(1).await?.unwrap().value.total, 30);
///
/// cache.put(1, &Order { customer: "ann".into(), total: 31 }).await?;
/// assert_eq!(cache.get(1).await?.unwrap().value.total, 31);
/// # });
/// ```
#[derive(Debug)]
pub struct NearCache<T> {
    entries: Entries<T>,
    max_age: Duration,
    state: Arc<Mutex<State<T>>>,
    _task: Arc<AbortOnDrop>,
}

impl<T> Clone for NearCache<T> {
    fn clone(&self) -> Self {
        Self {
            entries: self.entries.clone(),
            max_age: self.max_age,
            state: self.state.clone(),
            _task: self._task.clone(),
        }
    }
}

#[derive(Debug)]
struct AbortOnDrop(AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

#[derive(Debug)]
struct State<T> {
    slots: LruCache<EntryKey, Slot<T>>,
    following: bool,
    tickets: u64,
}

#[derive(Debug)]
enum Slot<T> {
    /// Reads that began since the key's last event share its ticket.
    Ticket(u64),
    /// The answer, which may be that there is no entry, and when its read began.
    KnownNodes(Option<Arc<Envelope<T>>>, Instant),
}

impl<T: DeserializeOwned + Send + 'static> NearCache<T> {
    /// Reads one entry, from memory if it is there.
    pub async fn get(&self, key: impl Into<Key>) -> Result<Option<Arc<Envelope<T>>>> {
        let key = key.into().checked()?;
        let began = Instant::now();
        let ticket = {
            let State { slots, following, tickets } = &mut *self.state.lock();
            match slots.get(&key) {
                Some(Slot::KnownNodes(entry, read)) if read.elapsed() < self.max_age => {
                    return Ok(entry.clone());
                }
                Some(Slot::Ticket(ticket)) => Some(*ticket),
                _ => following.then(|| {
                    *tickets += 1;
                    slots.put(key.clone(), Slot::Ticket(*tickets));
                    *tickets
                }),
            }
        };
        let entry = self.entries.get(key.clone()).await?.map(Arc::new);
        if let Some(slot) = self.state.lock().slots.peek_mut(&key)
            && matches!(slot, Slot::Ticket(held) if Some(*held) == ticket)
        {
            *slot = Slot::KnownNodes(entry.clone(), began);
        }
        Ok(entry)
    }

    /// As [`Entries::put`]; later reads from this cache see the write.
    pub async fn put(&self, key: impl Into<Key>, value: &T) -> Result<Written>
    where
        T: Serialize,
    {
        let key = key.into();
        let outcome = self.entries.put(key.clone(), value).await;
        self.invalidate(key);
        outcome
    }

    /// As [`Entries::delete`]; later reads from this cache see the removal.
    pub async fn delete(&self, key: impl Into<Key>) -> Result<Option<Envelope<T>>> {
        let key = key.into();
        let outcome = self.entries.delete(key.clone()).await;
        self.invalidate(key);
        outcome
    }

    /// Makes the next read of a key go to the cluster. Call it after another kind of write, to see that at once.
    pub fn invalidate(&self, key: impl Into<Key>) {
        if let Ok(key) = key.into().checked() {
            self.state.lock().slots.pop(&key);
        }
    }
}

/// The event task's handle on the cache. However the task ends, the cache is left empty and disabled.
struct CacheGuard<T>(Arc<Mutex<State<T>>>);

impl<T> CacheGuard<T> {
    fn set(&self, following: bool) {
        let mut state = self.0.lock();
        state.slots.clear();
        state.following = following;
    }
}

impl<T> Drop for CacheGuard<T> {
    fn drop(&mut self) {
        self.set(false);
    }
}

async fn follow<T>(space: Space, call: HttpCall, mut connection: EventConnection, cache: CacheGuard<T>) {
    loop {
        while let Ok((_, json)) = connection.next().await
            && let Ok(Envelope::<IgnoredAny> { id, routing, .. }) = serde_json::from_slice(&json)
        {
            cache.0.lock().slots.pop(&EntryKey { id, routing });
        }
        cache.set(false);
        sleep(REOPEN_PAUSE).await;
        connection = loop {
            match EventConnection::open(&space, &call, None).await {
                Ok(connection) => break connection,
                // Reads go to the cluster meanwhile, and report whatever is wrong with it.
                Err(_) => sleep(PAUSE_AFTER_REFUSAL).await,
            }
        };
        cache.set(true);
    }
}
