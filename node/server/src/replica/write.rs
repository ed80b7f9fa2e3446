//! A write's way into a replica: admission, the actor's queue, and the proposal.
//!
//! Apply must not depend on local resources, or replicas would differ. So backpressure acts here, before the log: a write
//! is refused if the replica has stalled, if a replica is short of disk or memory, or if too many are
//! [pending](super::backpressure).

use std::sync::Arc;

use tiergrid_api::{Consistency, ErrorCode, Problem, codec};
use tiergrid_cluster::Term;
use tiergrid_cluster::replication::ProposeError;
use tiergrid_store::{Command, Operation, PrefetchedEntry, Read, ReadReply, Store, WriteReply, WriteRequest};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::actor::QueuedWrite;
use super::clock::wall_time;
use super::machine::LoggedCommand;
use super::{Replica, ReplicaError};

/// What a waiting write costs beyond its bytes.
const WAITING_OVERHEAD: usize = 512;

impl Replica {
    /// Returns once a majority has stored the write and this replica has applied it.
    pub(super) async fn write(
        self: &Arc<Self>,
        request: WriteRequest,
        deadline: Instant,
    ) -> Result<WriteReply, ReplicaError> {
        // Without a majority the write could only enter the log and stay there, with an unknown outcome.
        if !self.can_propose() {
            return Err(self.redirect());
        }
        // Writes that waited here would hold the memory that all spaces' requests share.
        if self.is_stalled() && self.successor().is_none() {
            let detail = "the partition's primary has stalled, and no backup can take over: retry, and see \
                          GET /v1/cluster/health for the disk or mount at fault";
            return Err(ReplicaError::Problem(Problem::new(ErrorCode::Unavailable, detail)));
        }
        if let Some(problem) = self.shortage(&request) {
            return Box::pin(self.refuse_unless_repeated(&request, problem, deadline)).await;
        }
        let prefetched = match self.contents.data().map(|data| data.store()) {
            Some(store) if request.token.is_some() && store.should_prefetch(&request.operation) => {
                Box::pin(self.prefetch(store.clone(), request.operation.clone())).await?
            }
            _ => Vec::new(),
        };
        let size = request.operation.size()
            + WAITING_OVERHEAD
            + prefetched.iter().map(PrefetchedEntry::size).sum::<usize>();
        if !self.pending_writes.try_admit(size) {
            let problem = Problem::new(
                ErrorCode::Overloaded,
                "too many writes are waiting in this partition: retry shortly",
            );
            return Box::pin(self.refuse_unless_repeated(&request, problem, deadline)).await;
        }
        let (reply, outcome) = oneshot::channel();
        let _in_flight = self.batcher.submit(&self.actor, QueuedWrite { request, prefetched, size, reply });
        match timeout_at(deadline, outcome).await {
            Ok(Ok(outcome)) => outcome,
            // The actor stopped or the deadline passed, and the write may be in the log.
            Ok(Err(_)) | Err(_) => Err(ReplicaError::OutcomeUnknown),
        }
    }

    async fn prefetch(
        &self,
        store: Arc<Store>,
        operation: Operation,
    ) -> Result<Vec<PrefetchedEntry>, ReplicaError> {
        let reading = self.reader.run(&self.reader.pools.read, move || store.prefetch(&operation));
        reading.await?.map_err(|error| self.reader.fail(error))
    }

    /// Why there is no room for a write, here or on a backup.
    fn shortage(&self, request: &WriteRequest) -> Option<Problem> {
        let store = self.contents.data().filter(|_| request.operation.adds_data())?.store();
        store.admit().or_else(|| self.group.follower_shortage())
    }

    /// Refuses a write, unless its idempotency token shows that it was applied before. Then it gets its first reply.
    async fn refuse_unless_repeated(
        self: &Arc<Self>,
        request: &WriteRequest,
        problem: Problem,
        deadline: Instant,
    ) -> Result<WriteReply, ReplicaError> {
        if let Some(token) = request.token
            && let ReadReply::Token(Some(first)) =
                self.read(Read::Token(token), Consistency::Lease, deadline).await?
        {
            return Ok(first);
        }
        self.journal.record_refused_write(&problem);
        Err(ReplicaError::Problem(problem))
    }

    /// Stamps the requests with the time, and commits them as one record.
    pub(super) async fn propose(
        &self,
        term: Term,
        requests: Vec<WriteRequest>,
        prefetched: Vec<PrefetchedEntry>,
    ) -> Result<Vec<WriteReply>, ProposeError> {
        let mut encoded =
            Vec::with_capacity(32 + requests.iter().map(|request| request.operation.size()).sum::<usize>());
        let clock = self.clock.now().ok_or(ProposeError::Refused)?;
        let data = self.contents.data().ok_or(ProposeError::Refused)?;
        let command = Command { clock, wall: wall_time(), requests, prefetched };
        codec::encode_into(&LoggedCommand { command, watched: data.history().is_watched() }, &mut encoded);
        let waiter = data.replies().waiter();
        let index = self.group.propose(term, encoded.into()).await?;
        Ok(waiter.take(index))
    }
}
