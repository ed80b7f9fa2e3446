//! A read's way through a replica: the barrier, then the store.

use std::io;
use std::sync::Arc;

use tiergrid_api::{Consistency, ErrorCode, Problem};
use tiergrid_cluster::coordinator::Phase;
use tiergrid_store::{Read, ReadReply, Store, StoreError};
use tokio::time::{Instant, timeout_at};

use super::{Refusal, Replica};

impl Replica {
    /// Returns once the store may be read with this consistency.
    pub(super) async fn barrier(&self, consistency: Consistency, deadline: Instant) -> Result<(), Refusal> {
        let passed = match consistency {
            Consistency::Lease if self.holds_lease() => true,
            Consistency::Lease | Consistency::Quorum => {
                self.is_serving() && matches!(timeout_at(deadline, self.group.confirm()).await, Ok(Ok(())))
            }
            Consistency::Any => {
                self.has_resumed() && self.assignment.read().replica().phase != Phase::Joining
            }
        };
        if passed { Ok(()) } else { Err(self.elsewhere()) }
    }

    pub(super) async fn read(
        self: &Arc<Self>,
        read: Read,
        consistency: Consistency,
        deadline: Instant,
    ) -> Result<ReadReply, Refusal> {
        let store = self.contents.data().ok_or_else(|| self.elsewhere())?.store();
        self.barrier(consistency, deadline).await?;
        let linearizable = consistency != Consistency::Any;
        if !matches!(read, Read::Get { .. }) {
            self.pass(store.next_timer().filter(|_| linearizable), deadline).await?;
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
        self.pass(Some(expires), deadline).await?;
        self.read_store(store, read).await
    }

    async fn read_store(&self, store: &Arc<Store>, read: Read) -> Result<ReadReply, Refusal> {
        if let Read::Query(query) = read {
            return Box::pin(self.scan(store, query)).await;
        }
        let pool = &self.surroundings.threads().read;
        let store = store.clone();
        pool.run(move || store.read(&read)).await.map_err(|error| self.fail(error))
    }

    /// Stops the replica because its store failed a read. Another replica will serve that.
    pub(super) fn fail(&self, error: StoreError) -> Refusal {
        if matches!(error, StoreError::Outrun) {
            return Refusal::Problem(Problem::new(ErrorCode::Overloaded, format!("{error}: retry shortly")));
        }
        let error = io::Error::from(error);
        self.read_failure.send_replace(Some((error.kind(), error.to_string())));
        Refusal::Elsewhere(None)
    }
}
