//! One running replica of a partition: its Raft group, its contents, and the actor that ties them together.
//!
//! This is the lowest of the server's layers: `host` starts and stops replicas, and `grid` routes calls to them.
//! [`Replica::serve`] is the way in. A write is admitted in [`mod@write`], packed into a Raft record by the [`actor`], and
//! applied by the [`machine`]. A [`read`] skips the actor: it passes a barrier and then uses the store directly.
//!
//! Invariants:
//! - A new leader serves only after it has set the partition's clock and committed a record in its own term.
//! - The store's contents change only by applying the log or installing a snapshot.
//! - [`ReplicaError::Redirect`] and [`ReplicaError::Problem`] mean that a write was not applied, and never will be.

mod actor;
mod archive;
mod assignment;
mod backpressure;
mod call;
mod clock;
mod contents;
mod context;
mod declaration;
mod digest;
mod error;
mod events;
mod expiry;
#[cfg(test)]
mod golden;
mod health;
mod history;
mod journal;
mod leadership;
mod machine;
mod query_watch;
mod read;
mod reader;
mod reconcile;
mod scan;
mod snapshots;
mod spaces;
mod upkeep;
mod verify;
mod witness;
mod write;
mod write_batcher;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use actix::{Actor, Addr};
use parking_lot::RwLock;
use tiergrid_cluster::replication::Group;
use tiergrid_cluster::{LogIndex, ReplicaId};
use tokio::sync::watch;
use tokio::time::Instant;

use self::actor::{PartitionActor, Stop};
pub use self::archive::{ArchiveContinuation, ArchivePage, archive_gone};
pub use self::assignment::{Assignment, DesiredState};
use self::backpressure::PendingWrites;
pub use self::call::{Forwarded, ReplicaCall, ReplicaReply};
use self::clock::PartitionClock;
pub use self::contents::Contents;
pub use self::context::NodeContext;
pub use self::declaration::declare_request;
pub use self::error::ReplicaError;
pub use self::events::{EventPage, EventQuery};
pub use self::history::Event;
use self::journal::ReplicaJournal;
use self::machine::StoreMachine;
pub use self::query_watch::WatchOutcome;
use self::reader::StoreReader;
pub use self::witness::Witness;
use self::write_batcher::WriteBatcher;

pub struct Replica {
    node_context: Arc<NodeContext>,
    reader: StoreReader,
    journal: ReplicaJournal,
    assignment: RwLock<Assignment>,
    group: Arc<Group>,
    contents: Contents,
    clock: PartitionClock,
    actor: Addr<PartitionActor>,
    batcher: Arc<WriteBatcher>,
    /// Whether it leads, and has finished taking over. See [`reconcile`].
    serving: AtomicBool,
    /// Set once it is about to stop. It then gives the lead away whenever it has it.
    retiring: AtomicBool,
    pending_writes: PendingWrites,
    started: Instant,
    /// Where its log ended when it started. Until it has applied that much, a read could see older data than before
    /// the restart.
    log_end_at_start: Option<LogIndex>,
}

impl Replica {
    pub fn start(
        node_context: Arc<NodeContext>,
        assignment: &Assignment,
        desired: watch::Receiver<DesiredState>,
        group: Arc<Group>,
        contents: Contents,
    ) -> Arc<Self> {
        let (arbiter, batcher) = node_context.thread_of(group.id());
        let (sender, arrival) = tokio::sync::oneshot::channel();
        let journal = ReplicaJournal::new(node_context.cluster.clone(), assignment);
        let replica = Arc::new(Self {
            reader: StoreReader::new(node_context.pools_for(assignment.space.id), journal.clone()),
            journal,
            assignment: RwLock::new(assignment.clone()),
            log_end_at_start: group.status().last.map(|last| last.index),
            actor: PartitionActor::start_in_arbiter(&arbiter, move |context| {
                PartitionActor::new(arrival, desired, context)
            }),
            batcher,
            node_context,
            group,
            contents,
            clock: PartitionClock::default(),
            serving: AtomicBool::new(false),
            retiring: AtomicBool::new(false),
            pending_writes: PendingWrites::default(),
            started: Instant::now(),
        });
        let _ = sender.send(replica.clone());
        replica
    }

    pub fn id(&self) -> ReplicaId {
        self.group.id()
    }

    /// Its assignment, as of the last metadata that this node has seen.
    pub fn assignment(&self) -> Assignment {
        self.assignment.read().clone()
    }

    /// The primary, if this replica is it or has lately heard from it.
    pub fn leader(&self) -> Option<ReplicaId> {
        self.group.leader()
    }

    fn is_serving(&self) -> bool {
        self.serving.load(Ordering::Acquire)
    }

    /// Whether it is the primary and can answer at once.
    pub fn holds_lease(&self) -> bool {
        self.is_serving() && self.group.holds_lease()
    }

    /// Whether it is the primary, and a write is likely to commit.
    fn can_propose(&self) -> bool {
        self.is_serving() && self.group.can_propose()
    }

    /// Whether its own disk or store has stopped making progress. It may then not hear who leads.
    pub fn is_stalled(&self) -> bool {
        self.group.is_stalled()
    }

    /// Serves a call. The rarer ones are boxed, to keep the future of a plain read or write small.
    pub async fn serve(
        self: &Arc<Self>,
        call: ReplicaCall,
        deadline: Instant,
    ) -> Result<ReplicaReply, ReplicaError> {
        match call {
            ReplicaCall::Write(request) => self.write(request, deadline).await.map(ReplicaReply::Write),
            ReplicaCall::Read(read, consistency) => {
                self.read(read, consistency, deadline).await.map(ReplicaReply::Read)
            }
            ReplicaCall::Verify => Box::pin(self.verify(deadline)).await.map(ReplicaReply::Verify),
            ReplicaCall::Digest(index) => {
                Box::pin(self.digest(index, deadline)).await.map(ReplicaReply::Digest)
            }
            ReplicaCall::Events(query) => {
                Box::pin(self.events(query, deadline)).await.map(ReplicaReply::Events)
            }
            ReplicaCall::Watch(query, after) => {
                Box::pin(self.watch(query, after, deadline)).await.map(ReplicaReply::Watch)
            }
            ReplicaCall::Archive(continuation) => {
                Box::pin(self.archive_page(continuation, deadline)).await.map(ReplicaReply::Archive)
            }
            ReplicaCall::Time => Ok(ReplicaReply::Time(self.clock.reading())),
            ReplicaCall::DurableIndex => Ok(ReplicaReply::DurableIndex(self.group.status().held)),
        }
    }

    /// The state machine with the data. A witness has none, and redirects.
    fn data(&self) -> Result<&StoreMachine, ReplicaError> {
        self.contents.data().map(Arc::as_ref).ok_or_else(|| self.redirect())
    }

    /// The error that sends the caller to the primary, as far as this replica knows it.
    fn redirect(&self) -> ReplicaError {
        ReplicaError::Redirect(self.leader())
    }

    /// Calls another replica of this partition.
    async fn ask(
        &self,
        other: ReplicaId,
        call: &ReplicaCall,
        deadline: Instant,
    ) -> Result<ReplicaReply, ReplicaError> {
        let transport = &self.node_context.transport;
        call.forward(transport, transport.directory().host_of(other), other, deadline).await
    }

    /// Stops the actor and the group. Writes in flight end with an unknown outcome.
    pub async fn stop(&self) {
        self.serving.store(false, Ordering::Release);
        let _ = self.actor.send(Stop).await;
        self.group.stop().await;
    }
}
