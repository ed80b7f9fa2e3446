//! A node's handle on the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use futures_util::stream::iter;
use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;
use tiergrid_api::codec::Json;
use tiergrid_api::{ClusterVersion, DiskUse, ErrorCode, Problem, SpaceName};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::command::Proposal;
use super::health::{Findings, Peers};
use super::machine::MetadataMachine;
use super::report::Survey;
use super::rpc::{Call, PROBE_TIMEOUT, Probed};
use super::{Command, HostCall, Metadata, NodeInfo, Outcome, RequestId, Space};
use crate::journal::Journal;
use crate::replication::{
    CallError, ConnectionClass, Group, RedoLog, Replicator, Role, Service, TransferUrgency, Transport,
};
use crate::{ClusterId, NodeId, ProcessId, Revision, SpaceId, layout};

const RETRY_DELAY: Duration = Duration::from_millis(25);
/// How many nodes are called at once.
pub(super) const FAN_OUT: usize = 256;

/// How a node takes part in the cluster.
#[derive(Clone, Debug)]
pub struct ClusterConfig {
    /// The node.
    pub node: NodeInfo,
    /// Peer addresses at which to find the cluster.
    pub join: Vec<String>,
    /// While this node coordinates: how long a node may be down before its replicas are rebuilt elsewhere.
    pub replace_after: Duration,
    /// While this node coordinates: how many replicas may be on their way to one node.
    pub moves_per_node: NonZeroUsize,
    /// The highest cluster version that this node lets the cluster rise to.
    pub version_max: ClusterVersion,
}

/// The metadata, and the ways to change it.
pub struct Cluster {
    pub(super) config: ClusterConfig,
    pub(super) replicator: Replicator,
    pub(super) log: RedoLog,
    pub(super) machine: MetadataMachine,
    pub(super) group: RwLock<Option<Arc<Group>>>,
    pub(super) sees: Mutex<Option<BTreeSet<NodeId>>>,
    pub(super) stopping: watch::Sender<bool>,
    pub(super) taking_over: Notify,
    pub(super) process: ProcessId,
    pub(super) started: Instant,
    pub(super) journal: Journal,
    pub(super) peers: Peers,
    pub(super) findings: Findings,
    pub(super) disk_use: Mutex<Option<DiskUse>>,
    /// What each node has for replicas, as it last said.
    pub(super) replica_descriptors: Mutex<BTreeMap<NodeId, usize>>,
}

impl Cluster {
    /// Reads this node's copy of the metadata and starts to answer peers. [`Self::run`] takes it from there.
    pub fn open(config: ClusterConfig, replicator: Replicator, log: RedoLog) -> io::Result<Arc<Self>> {
        let transport = replicator.transport().clone();
        let machine = MetadataMachine::open(config.node.data.join(layout::METADATA), transport.clone())?;
        let runtime = transport.threads().runtime(0).clone();
        let cluster = Arc::new(Self {
            journal: Journal::open(config.node.data.join(layout::JOURNAL), config.node.id, runtime),
            config,
            replicator,
            log,
            machine,
            group: RwLock::default(),
            sees: Mutex::default(),
            stopping: watch::Sender::default(),
            taking_over: Notify::new(),
            process: ProcessId::random(),
            started: Instant::now(),
            peers: Peers::default(),
            findings: Findings::default(),
            disk_use: Mutex::default(),
            replica_descriptors: Mutex::default(),
        });
        transport.serve(Service::Coordinator, &cluster);
        Ok(cluster)
    }

    /// This node.
    pub fn me(&self) -> &NodeInfo {
        &self.config.node
    }

    /// Where the node records what happens.
    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// The node's transport.
    pub fn transport(&self) -> &Arc<Transport> {
        self.replicator.transport()
    }

    /// This node's copy of the metadata, which may be behind.
    pub fn metadata(&self) -> Arc<Metadata> {
        self.machine.current()
    }

    /// One space of this node's copy.
    pub fn space(&self, name: &SpaceName) -> Option<Arc<Space>> {
        self.machine.read(|metadata| metadata.spaces.get(name).cloned())
    }

    /// The current metadata, or this node's copy while it knows of no coordinator.
    pub async fn latest_metadata(&self, deadline: Instant) -> Result<Arc<Metadata>, Problem> {
        let own = self.metadata();
        if self.coordinator().is_none() && !own.nodes.is_empty() {
            Ok(own)
        } else {
            self.sync(deadline).await
        }
    }

    /// This node's copy, now and as it changes.
    pub fn watch(&self) -> watch::Receiver<Arc<Metadata>> {
        self.machine.watch()
    }

    pub(super) fn group(&self) -> Option<Arc<Group>> {
        self.group.read().clone()
    }

    /// The node that leads the metadata group, if this one is in touch with it.
    pub fn coordinator(&self) -> Option<NodeId> {
        Some(self.group()?.leader()?.metadata_node())
    }

    pub(super) async fn call<R: DeserializeOwned>(
        &self,
        node: NodeId,
        call: &Call,
        timeout: Duration,
    ) -> Result<R, CallError> {
        let reply = self
            .transport()
            .call(node, ConnectionClass::Control, Service::Coordinator, &Json(call), timeout)
            .await;
        reply.map(|Json(reply)| reply)
    }

    pub(super) async fn probe(&self, node: NodeId) -> Result<Probed, CallError> {
        self.call(node, &Call::Probe, PROBE_TIMEOUT).await.inspect(|it| self.learn_replica_descriptors(it))
    }

    /// What the members say that answer now.
    pub(super) async fn probe_all(&self, metadata: &Metadata) -> BTreeMap<NodeId, Probed> {
        let probes = iter(metadata.nodes.keys().copied())
            .map(|node| async move { Some((node, self.probe(node).await.ok()?)) });
        probes.buffer_unordered(FAN_OUT).filter_map(std::future::ready).collect().await
    }

    /// The members that answer now.
    pub(super) async fn answering(&self, metadata: &Metadata) -> BTreeSet<NodeId> {
        self.probe_all(metadata).await.into_keys().collect()
    }

    /// Asks these nodes about their replicas, of one space or of all.
    pub(super) async fn survey(&self, nodes: BTreeSet<NodeId>, space: Option<SpaceId>) -> Survey {
        let ask = |node| async move {
            let call = HostCall::Report(space);
            Some((
                node,
                self.transport()
                    .call(node, ConnectionClass::Control, Service::Host, &call, PROBE_TIMEOUT)
                    .await
                    .ok()?,
            ))
        };
        iter(nodes).map(ask).buffer_unordered(FAN_OUT).filter_map(std::future::ready).collect().await
    }

    pub(super) async fn reach(&self, revision: Revision) {
        let _ = self.watch().wait_for(|metadata| metadata.revision >= revision).await;
    }

    /// Repeats a call until the coordinator answers it. `reached` tells whether a failed one may have arrived.
    async fn ask_coordinator<R: DeserializeOwned>(
        &self,
        call: impl Fn(ClusterId) -> Call,
        reached: &mut bool,
    ) -> R {
        loop {
            if let (Some(coordinator), Some(id)) =
                (self.coordinator(), self.transport().identity().cluster.get())
            {
                let before = std::mem::replace(reached, true);
                match self.call(coordinator, &call(*id), 3 * PROBE_TIMEOUT).await {
                    Ok(Some(reply)) => return reply,
                    Err(CallError::NotSent(_) | CallError::Refused(_)) => *reached = before,
                    Ok(None) | Err(CallError::Lost(_)) => {}
                }
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// The metadata, with every change that was made before this call.
    pub async fn sync(&self, deadline: Instant) -> Result<Arc<Metadata>, Problem> {
        let synced = async { self.reach(self.ask_coordinator(Call::Confirm, &mut false).await).await };
        timeout_at(deadline, synced).await.map_err(|_| no_coordinator())?;
        Ok(self.metadata())
    }

    /// Commits a command, perhaps more than once unless it has an id, and waits until this node has applied it.
    pub(super) async fn propose(
        &self,
        id: Option<RequestId>,
        command: Command,
        deadline: Instant,
    ) -> Result<Outcome, Problem> {
        let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let proposal = Proposal { id, unix_seconds, command };
        let mut reached = false;
        let committed = async {
            let (outcome, revision) =
                self.ask_coordinator(|id| Call::Submit(id, proposal.clone()), &mut reached).await;
            self.reach(revision).await;
            outcome
        };
        match timeout_at(deadline, committed).await {
            Ok(Outcome::Refused(problem)) => Err(problem),
            Ok(outcome) => Ok(outcome),
            Err(_) if reached => Err(Problem::new(
                ErrorCode::OutcomeUnknown,
                "the coordinator did not confirm the change in time, and may have made it: repeat the request",
            )),
            Err(_) => Err(no_coordinator()),
        }
    }

    /// Commits a command once. It returns when the nodes that answer have applied it, so that a client finds
    /// the change on whichever it asks next. It never gives [`Outcome::Refused`], but the problem as an error.
    pub async fn submit(
        &self,
        id: RequestId,
        command: Command,
        deadline: Instant,
    ) -> Result<Outcome, Problem> {
        let outcome = self.propose(Some(id), command, deadline).await?;
        let metadata = self.metadata();
        let call = Call::Await(metadata.revision);
        let waits = iter(metadata.nodes.keys().copied()).for_each_concurrent(FAN_OUT, |node| {
            let wait = self.call::<()>(node, &call, PROBE_TIMEOUT);
            async move { drop(wait.await) }
        });
        let _ = timeout_at(deadline, waits).await;
        Ok(outcome)
    }

    /// Passes the coordinator's work on, if this node has it, and asks not to be given it again.
    pub async fn retire(&self) {
        self.stopping.send_replace(true);
        let Some(group) = self.group() else { return };
        group.retire();
        let began = Instant::now();
        while let Some(successor) = group.successors().first()
            && began.elapsed() < PROBE_TIMEOUT
        {
            if !group.transfer_leader(*successor, TransferUrgency::Urgent).await {
                sleep(RETRY_DELAY).await;
                continue;
            }
            let mut role = group.role();
            let passed = role.wait_for(|role| matches!(role, Role::Follower(Some(_))));
            let _ = tokio::time::timeout(PROBE_TIMEOUT, passed).await;
            return;
        }
    }

    /// Leaves the metadata group. Call [`Self::retire`] first.
    pub async fn stop(&self) {
        if let Some(group) = self.group() {
            group.stop().await;
        }
        self.save_sightings().await;
    }
}

fn no_coordinator() -> Problem {
    Problem::new(
        ErrorCode::Unavailable,
        "this node cannot reach a coordinator, which takes a majority of the nodes that vote: \
         check GET /v1/cluster, and start the nodes that are down",
    )
}
