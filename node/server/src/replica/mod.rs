//! One running replica: its Raft group, its contents, and the actor that ties them together.
//!
//! Writes go through the [actor](actor), which packs them into Raft entries. Reads skip it: they pass a
//! barrier and then use the store directly.

mod actor;
mod archive;
mod assignment;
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
mod reconcile;
mod scan;
mod snapshots;
mod spaces;
mod upkeep;
mod verify;
mod witness;
mod write;
mod write_batcher;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use actix::{Actor, Addr};
use parking_lot::RwLock;
use tiergrid_cluster::replication::{Group, Pool, Tenant};
use tiergrid_cluster::{LogIndex, ReplicaId};
use tokio::sync::watch;

use self::actor::{PartitionActor, Stop};
pub use self::archive::{ArchiveContinuation, ArchivePage, archive_gone};
pub use self::assignment::{Assignment, DesiredState};
pub use self::call::{Forwarded, ReplicaCall, ReplicaReply};
use self::clock::PartitionClock;
pub use self::contents::Contents;
pub use self::context::NodeContext;
pub use self::declaration::declare_request;
pub use self::error::ReplicaError;
pub use self::events::{EventPage, EventQuery};
pub use self::history::Event;
pub use self::query_watch::WatchOutcome;
pub use self::witness::Witness;
use self::write_batcher::WriteBatcher;

/// The node's pools, for the work of one space.
struct Pools {
    read: Pool,
    scans: Pool,
    digests: Pool,
    upkeep: Pool,
}

pub struct Replica {
    node_context: Arc<NodeContext>,
    pools: Pools,
    assignment: RwLock<Assignment>,
    group: Arc<Group>,
    contents: Contents,
    clock: PartitionClock,
    actor: Addr<PartitionActor>,
    batcher: Arc<WriteBatcher>,
    /// Whether it leads and has done what a new primary must before it takes requests.
    serving: AtomicBool,
    retiring: AtomicBool,
    /// The size of the writes that wait in the actor's queue or for their commit.
    pending_bytes: AtomicUsize,
    started: Instant,
    /// Where its log ended when it started. Until it has applied that, it is behind what it once showed.
    log_end_at_start: Option<LogIndex>,
    /// Set by a read that found the disk failing.
    read_failure: watch::Sender<Option<(io::ErrorKind, String)>>,
}

impl Replica {
    pub fn start(
        node_context: Arc<NodeContext>,
        assignment: &Assignment,
        desired: watch::Receiver<DesiredState>,
        group: Arc<Group>,
        contents: Contents,
    ) -> Arc<Self> {
        let (arbiter, batcher) =
            node_context.arbiters[node_context.threads().shard(group.id().get())].clone();
        let (sender, arrival) = tokio::sync::oneshot::channel();
        let tenant = Tenant::Space(assignment.space.id);
        let replica = Arc::new(Self {
            pools: Pools {
                read: node_context.threads().read.of(tenant),
                scans: node_context.scans.of(tenant),
                digests: node_context.digests.of(tenant),
                upkeep: node_context.upkeep.of(tenant),
            },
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
            pending_bytes: AtomicUsize::new(0),
            started: Instant::now(),
            read_failure: watch::Sender::default(),
        });
        let _ = sender.send(replica.clone());
        replica
    }

    pub fn id(&self) -> ReplicaId {
        self.group.id()
    }

    /// The replica with its space, as this node's metadata last had them.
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

    /// Whether its own disk or store has stopped making progress. It may then not hear who leads.
    pub fn is_stalled(&self) -> bool {
        self.group.is_stalled()
    }

    pub async fn serve(
        self: &Arc<Self>,
        call: ReplicaCall,
        deadline: tokio::time::Instant,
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

    fn redirect(&self) -> ReplicaError {
        ReplicaError::Redirect(self.leader())
    }

    /// Calls another replica of this partition.
    async fn ask(
        &self,
        other: ReplicaId,
        call: &ReplicaCall,
        deadline: tokio::time::Instant,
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
