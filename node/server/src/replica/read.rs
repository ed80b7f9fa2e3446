//! A read's way through a replica: the barrier, then the store or the history.
//!
//! A `lease` or `quorum` read sees every write that was acknowledged before it began, and no entry that has expired. An
//! `any` read may be stale, but is not served by a replica that is still being filled.

use std::sync::Arc;

use tiergrid_api::planted::planted;
use tiergrid_api::{Consistency, Version};
use tiergrid_cluster::coordinator::Phase;
use tiergrid_store::{Query, Read, ReadReply, Store};
use tokio::time::{Instant, timeout_at};

use super::events::{EventPage, EventQuery};
use super::history::EventsGone;
use super::query_watch::{WatchOutcome, await_match};
use super::{Replica, ReplicaError};

impl Replica {
    /// Returns once the store may be read with this consistency.
    pub(super) async fn barrier(
        &self,
        consistency: Consistency,
        deadline: Instant,
    ) -> Result<(), ReplicaError> {
        let passed = match consistency {
            Consistency::Lease if self.holds_lease() => true,
            Consistency::Lease | Consistency::Quorum => {
                self.is_serving() && matches!(timeout_at(deadline, self.group.read_index()).await, Ok(Ok(())))
            }
            Consistency::Any => {
                self.has_replayed_log() && self.assignment.read().replica().phase != Phase::Joining
            }
        };
        if passed { Ok(()) } else { Err(self.redirect()) }
    }

    pub(super) async fn read(
        self: &Arc<Self>,
        read: Read,
        consistency: Consistency,
        deadline: Instant,
    ) -> Result<ReadReply, ReplicaError> {
        let store = self.data()?.store();
        self.barrier(consistency, deadline).await?;
        let linearizable = consistency != Consistency::Any;
        if !matches!(read, Read::Get { .. }) {
            self.commit_clock_if_due(store.next_timer().filter(|_| linearizable), deadline).await?;
            return self.read_store(store, read).await;
        }
        // A get waits only for its own entry's expiry.
        let cached = store.read_cached(&read);
        let reply =
            if let Some(reply) = cached { reply } else { self.read_store(store, read.clone()).await? };
        let expires =
            if let ReadReply::Get(Some(found)) = &reply { found.entry.header.expires } else { None };
        let Some(expires) = expires.filter(|expires| linearizable && self.clock.now() >= Some(*expires))
        else {
            return Ok(reply);
        };
        self.commit_clock_if_due(Some(expires), deadline).await?;
        self.read_store(store, read).await
    }

    pub(super) async fn events(
        &self,
        query: EventQuery,
        deadline: Instant,
    ) -> Result<Result<EventPage, EventsGone>, ReplicaError> {
        let history = self.data()?.history();
        self.wait_as_primary(query.consistency, deadline, query.next_page(history, &self.reader.pools.read))
            .await
    }

    pub(super) async fn watch(
        &self,
        query: Arc<Query>,
        after: Version,
        deadline: Instant,
    ) -> Result<WatchOutcome, ReplicaError> {
        let history = self.data()?.history();
        let found = await_match(history, &self.reader.pools.scans, query, after);
        self.wait_as_primary(Consistency::Lease, deadline, found).await
    }

    /// Waits for events, with a barrier before and after. A replica that has become a backup meanwhile may have applied
    /// more than its primary, which no read would show yet.
    async fn wait_as_primary<T>(
        &self,
        consistency: Consistency,
        deadline: Instant,
        events: impl Future<Output = T>,
    ) -> Result<T, ReplicaError> {
        self.barrier(consistency, deadline).await?;
        let began = Instant::now();
        let events = events.await;
        if !planted("serve-events-once-deposed") {
            self.barrier(consistency, deadline + began.elapsed()).await?;
        }
        Ok(events)
    }

    async fn read_store(&self, store: &Arc<Store>, read: Read) -> Result<ReadReply, ReplicaError> {
        if let Read::Query(query) = read {
            let mut reply = Box::pin(self.node_context.scanner.run(&self.reader, store, query)).await?;
            // The store's clock advances only on apply, so the time left of a lease comes from the live clock.
            if let (ReadReply::Query(answer), Some(now)) = (&mut reply, self.clock.now()) {
                answer.clock = answer.clock.max(now);
            }
            return Ok(reply);
        }
        let store = store.clone();
        self.reader
            .run(&self.reader.pools.read, move || store.read(&read))
            .await?
            .map_err(|error| self.reader.fail(error))
    }
}
