//! A read's way through a replica: the barrier, then the store.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_api::{ClusterEventKind, Consistency, ErrorCode, Problem};
use tiergrid_cluster::coordinator::Phase;
use tiergrid_cluster::replication::Pool;
use tiergrid_store::{Read, ReadReply, Store, StoreError};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Replica, ReplicaError};

const READ_TIME_MAX: Duration = Duration::from_secs(30);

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
        let store = self.contents.data().ok_or_else(|| self.redirect())?.store();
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

    async fn read_store(&self, store: &Arc<Store>, read: Read) -> Result<ReadReply, ReplicaError> {
        if let Read::Query(query) = read {
            return Box::pin(self.scan(store, query)).await;
        }
        let store = store.clone();
        self.read_on(&self.pools.read, move || store.read(&read)).await?.map_err(|error| self.fail(error))
    }

    /// Does a short read on one of the replica's pools. On a disk that hangs, reads neither wait for ever nor pile up.
    pub(super) async fn read_on<T: Send + 'static>(
        &self,
        pool: &Pool,
        read: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, ReplicaError> {
        if !pool.is_stalled()
            && let Ok(outcome) = timeout(READ_TIME_MAX, pool.run(read)).await
        {
            return Ok(outcome);
        }
        let detail =
            "reads of the space's files do not end: retry, and check the disks and mounts of its nodes";
        self.node_context
            .cluster
            .journal()
            .record_throttled(self.event(ClusterEventKind::Stalled, detail.into()));
        Err(ReplicaError::Problem(Problem::new(ErrorCode::Unavailable, detail)))
    }

    /// Stops the replica because its store failed a read. Another replica will serve that.
    pub(super) fn fail(&self, error: StoreError) -> ReplicaError {
        if matches!(error, StoreError::SnapshotTooOld) {
            return ReplicaError::Problem(Problem::new(
                ErrorCode::Overloaded,
                format!("{error}: retry shortly"),
            ));
        }
        let error = io::Error::from(error);
        self.read_failure.send_replace(Some((error.kind(), error.to_string())));
        ReplicaError::Redirect(None)
    }
}
