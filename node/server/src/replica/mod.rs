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
mod declaration;
mod events;
mod expiry;
mod findings;
#[cfg(test)]
mod golden;
mod history;
mod machine;
mod query_watch;
mod read;
mod reconcile;
mod scan;
mod snapshots;
mod spaces;
mod verify;
mod witness;
mod write;
mod write_batcher;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use actix::{Actor, Addr, ArbiterHandle};
use parking_lot::RwLock;
use tiergrid_api::{Consistency, ErrorCode};
use tiergrid_cluster::coordinator::{Cluster, Phase, ReplicaState};
use tiergrid_cluster::replication::{
    Group, Pool, ReplicaKind, Role, Stall, Tenant, Threads, TransferUrgency, Transport, timing,
};
use tiergrid_cluster::{LogIndex, ReplicaId};
use tiergrid_store::{Engine, Read};
use tokio::sync::watch;
use tokio::time::sleep;

use self::actor::{PartitionActor, Stop};
pub use self::archive::{ArchiveContinuation, ArchivePage, archive_gone};
pub use self::assignment::{Assignment, DesiredState};
pub use self::call::{Forwarded, ReplicaCall, ReplicaError, ReplicaReply};
use self::clock::PartitionClock;
pub use self::contents::Contents;
pub use self::declaration::declare_request;
pub use self::events::{EventPage, EventQuery};
use self::findings::HandOverReason;
pub use self::history::Event;
use self::history::HistoryBudget;
pub use self::query_watch::WatchOutcome;
use self::scan::ScanLimits;
use self::spaces::Spaces;
pub use self::witness::Witness;
use self::write_batcher::WriteBatcher;
use crate::config::NodeConfig;

/// How long a replica that is about to stop tries to hand over.
const RETIREMENT_MAX: Duration = Duration::from_secs(3);
/// After a start, a replica that finds no primary for this long stops waiting for one.
const START_GRACE: Duration = Duration::from_secs(5);

const STALLED_LOG_BYTES_MAX: u64 = 1 << 30;

/// What the replicas of a node share.
pub struct NodeContext {
    pub engine: Arc<Engine>,
    pub transport: Arc<Transport>,
    cluster: Arc<Cluster>,
    /// Reads that may be long, so that they never keep short ones waiting.
    pub scans: Pool,
    scan_limits: ScanLimits,
    /// Reads of all of a replica.
    digests: Pool,
    /// Warming caches and defragmenting.
    upkeep: Pool,
    pub spaces: Spaces,
    pub histories: Arc<HistoryBudget>,
    /// By shard.
    arbiters: Vec<(ArbiterHandle, Arc<WriteBatcher>)>,
    witness_log_max: u64,
    slow_query: Duration,
}

impl NodeContext {
    pub fn new(
        config: &NodeConfig,
        engine: Arc<Engine>,
        cluster: Arc<Cluster>,
        arbiters: Vec<ArbiterHandle>,
    ) -> Self {
        let transport = cluster.transport().clone();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let batchers = (0..).map(|shard| WriteBatcher::start(transport.threads().runtime(shard)));
        let arbiters = arbiters.into_iter().zip(batchers).collect();
        Self {
            histories: HistoryBudget::new(engine.budget().events),
            engine,
            transport,
            cluster,
            scan_limits: ScanLimits::new(cores.max(2)),
            scans: Pool::new("scan", cores.max(2)),
            digests: Pool::new("digest", (cores / 2).max(1)),
            upkeep: Pool::new("upkeep", (cores / 4).max(1)),
            spaces: Spaces::default(),
            arbiters,
            witness_log_max: config.witness_log.0,
            slow_query: config.slow_query,
        }
    }

    fn threads(&self) -> &Threads {
        self.transport.threads()
    }
}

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

    /// Whether a disk that it writes to is nearly full.
    pub fn is_short_of_disk(&self) -> bool {
        let own = self.contents.data().and_then(|data| data.store().shortage());
        let shortage = own.or_else(|| self.node_context.engine.disks().data_dir_shortage());
        shortage.is_some_and(|problem| problem.code == ErrorCode::DiskFull)
    }

    /// Whether it has applied again what it had before its start, or has nobody to tell it what that was.
    fn has_replayed_log(&self) -> bool {
        self.group.applied() >= self.log_end_at_start
            || self.started.elapsed() > START_GRACE && self.leader().is_none()
    }

    /// Why its node is not ready. A replica that is new and not `awaited` gets some time first.
    pub fn unready_reason(&self, needed_for_readiness: bool) -> Option<&'static str> {
        if !needed_for_readiness && self.started.elapsed() < START_GRACE {
            return None;
        }
        match self.leader() {
            None => Some("it is in touch with no primary"),
            Some(_) if self.group.stall().is_some() => Some("its writes have stalled"),
            Some(leader) if leader == self.id() && !self.is_serving() => Some("it is becoming the primary"),
            Some(_) => (!self.has_replayed_log()).then_some("it is catching up"),
        }
    }

    pub fn state(&self) -> ReplicaState {
        let assignment = self.assignment();
        let status = self.group.status();
        let partition = assignment.partition();
        let leads = status.leader == Some(self.id());
        ReplicaState::Running {
            serving: leads && self.is_serving(),
            entries: self.contents.data().map_or(0, |data| data.store().entries()),
            settled: (leads && self.group.has_membership(&partition.desired_membership()))
                .then_some(partition.revision),
            epoch: assignment.replica().epoch,
            status,
        }
    }

    /// Waits until the replica cannot go on, and says why.
    pub async fn failure(&self) -> io::Error {
        let mut role = self.group.role();
        let mut read_failure = self.read_failure.subscribe();
        let stopped = async {
            let cause = match role.wait_for(|role| matches!(role, Role::Stopped(_))).await.as_deref() {
                Ok(Role::Stopped(cause)) => cause.clone(),
                _ => String::new(),
            };
            let damaged =
                self.contents.data().is_some_and(|data| data.is_damaged()) || self.group.is_log_damaged();
            (if damaged { io::ErrorKind::InvalidData } else { io::ErrorKind::Other }, cause)
        };
        // Damage that a checkpoint or a flush comes upon stops no group. An only copy serves what it still can.
        let damaged = async {
            let cause = self.contents.data()?.damage().await;
            while !self.has_other_copy() {
                sleep(timing::MAINTENANCE_INTERVAL).await;
            }
            Some((io::ErrorKind::InvalidData, cause))
        };
        let (kind, cause) = tokio::select! {
            () = self.harmful_stall() => (io::ErrorKind::TimedOut, Stall::Apply.to_string()),
            Some(failure) = damaged => failure,
            failure = stopped => failure,
            Some(failure) = async { read_failure.wait_for(Option::is_some).await.ok()?.clone() } => failure,
        };
        io::Error::new(kind, cause)
    }

    /// A replica that stores its log and applies none of it still helps its partition to a majority. It stops before it
    /// fills the disk that all spaces share.
    async fn harmful_stall(&self) {
        let is_harmful = || {
            self.group.status().log_bytes > STALLED_LOG_BYTES_MAX
                || self.node_context.engine.disks().data_dir_shortage().is_some()
        };
        while !(self.group.stall() == Some(Stall::Apply) && self.has_other_copy() && is_harmful()) {
            sleep(timing::until_next(timing::STALL)).await;
        }
    }

    fn has_other_copy(&self) -> bool {
        let assignment = self.assignment.read();
        let mut voters = assignment.partition().in_phase(Phase::Voting);
        voters.any(|other| other.id != self.id() && other.kind == ReplicaKind::Data)
    }

    /// Starts to pass the lead on, and says whether it did.
    async fn hand_over(&self, to: ReplicaId, reason: HandOverReason) -> bool {
        let urgency = match reason {
            HandOverReason::Preferred | HandOverReason::Leaving => TransferUrgency::Planned,
            HandOverReason::Stopping | HandOverReason::Stalled | HandOverReason::Witness => {
                TransferUrgency::Urgent
            }
        };
        let has_begun = self.group.transfer_leader(to, urgency).await;
        if has_begun {
            self.record_hand_over(to, reason);
        }
        has_begun
    }

    /// Hands over, if it is the primary and another can be, and asks not to be made the primary again.
    pub async fn retire(&self) {
        self.retiring.store(true, Ordering::Relaxed);
        self.group.retire();
        let began = Instant::now();
        let mut role = self.group.role();
        if !matches!(*role.borrow(), Role::Leader(_)) {
            return;
        }
        while matches!(*role.borrow_and_update(), Role::Leader(_)) && began.elapsed() < RETIREMENT_MAX {
            let followers = self.group.followers();
            if !followers.iter().any(|follower| {
                follower.voter && follower.responsive && !follower.retiring && follower.has_data()
            }) {
                return;
            }
            match self.successor() {
                Some(successor) if self.hand_over(successor, HandOverReason::Stopping).await => {
                    let passed =
                        role.wait_for(|role| matches!(role, Role::Follower(Some(_)) | Role::Stopped(_)));
                    let _ = tokio::time::timeout(timing::LEASE, passed).await;
                }
                _ => sleep(Duration::from_millis(10)).await,
            }
        }
        // The successor commits what this one had proposed, and other nodes are yet to hear of it. Stopping at
        // once would leave those writes, and any still forwarded here, with an unknown outcome.
        let end = began + RETIREMENT_MAX;
        loop {
            sleep(timing::HEARTBEAT).await;
            let is_drained = self.pending_bytes.load(Ordering::Relaxed) == 0;
            if Instant::now() >= end || is_drained && !self.is_successor_taking_over(end).await {
                break;
            }
        }
    }

    /// A new leader first commits entries of its own, which takes as long as its disks do.
    async fn is_successor_taking_over(&self, deadline: Instant) -> bool {
        let Some(leader) = self.leader() else { return true };
        let answer =
            self.ask(leader, &ReplicaCall::Read(Read::Types, Consistency::Lease), deadline.into()).await;
        matches!(answer, Err(ReplicaError::Redirect(Some(_))))
    }

    /// The best replica to hand over to now. Partitions differ in their choice, so that the load is shared.
    fn successor(&self) -> Option<ReplicaId> {
        let assignment = self.assignment();
        let partition = assignment.partition();
        let mut able = self.group.successors();
        able.retain(|id| partition.desired_membership().voters.contains(id));
        able.into_iter().min_by_key(|id| (*id != partition.primary, *id))
    }

    /// Stops the actor and the group. Writes in flight end with an unknown outcome.
    pub async fn stop(&self) {
        self.serving.store(false, Ordering::Release);
        let _ = self.actor.send(Stop).await;
        self.group.stop().await;
    }
}
