//! The cluster's metadata, and the coordinator that keeps the replicas where they belong.
//!
//! Every node is a member of the *metadata group*, a Raft group, and has a durable copy of the [`Metadata`].
//! So partitions start and serve without a coordinator. The group's leader is the *coordinator*. It only
//! edits the metadata, based on the nodes' reports, and each node reconciles its own replicas with its copy.
//! So a new coordinator resumes any move from the recorded step.
//!
//! This crate says *leader* and *follower* where users, the API and the server say *primary* and *backup*.
//! Serialized names ([`Partition::primary`]), the API's types and all messages keep the users' words.
//!
//! [`Cluster`] is a node's handle on all of this. Each module uses only those listed above it:
//!
//! | module | its job |
//! | --- | --- |
//! | `metadata` | the replicated state, its commands and its state machine |
//! | [`placement`] | where replicas belong, as a pure function |
//! | `descriptors` | whether nodes have the file descriptors for more replicas |
//! | `disk`, `error` | `node.json`, the mapping file and forking; why a node cannot run |
//! | `rpc` | the calls between nodes, and making them |
//! | `metadata_group` | this node's member of the metadata group, and who votes in it |
//! | `membership` | founding, joining, upgrading, refilling a node, recovering from a lost majority |
//! | `reconcile` | the coordinator's loop |
//! | `health` | probing peers, findings, and the cluster's health |
//! | `admin` | operators' requests |
//! | `service` | answering the calls of other nodes |

mod admin;
mod descriptors;
mod disk;
mod error;
#[cfg(test)]
mod golden;
mod health;
mod membership;
mod metadata;
mod metadata_group;
pub mod placement;
mod reconcile;
mod rpc;
mod service;

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tiergrid_api::{DiskUse, ErrorCode, Problem, SpaceName};
use tokio::sync::watch;
use tokio::time::Instant;

pub use self::descriptors::DESCRIPTORS_REMEDY;
use self::descriptors::DescriptorShares;
pub use self::disk::mapping;
pub use self::disk::{Fork, NodeFile};
pub use self::error::StartError;
use self::health::{Findings, PeerTracker};
use self::metadata::MetadataMachine;
pub use self::metadata::{
    Command, Metadata, NodeInfo, Outcome, Partition, Phase, Replica, RequestId, Space, TypeRecord,
    VERSION_FLOOR_MAX, version_floor,
};
use self::metadata_group::MetadataGroup;
use self::reconcile::Reconciler;
pub use self::rpc::{Failure, HostCall, NodeReport, PathCheck, RefillRefusal, ReplicaState};
use crate::journal::Journal;
use crate::replication::{RedoLog, Replicator, Service, Transport};
use crate::version::ClusterVersion;
use crate::{ClusterId, NodeId, ProcessId, layout};

/// How a node takes part in the cluster.
#[derive(Clone, Debug)]
pub struct ClusterConfig {
    /// The node.
    pub node: NodeInfo,
    /// Peer addresses at which to find the cluster.
    pub join: Vec<String>,
    /// While this node coordinates: how long a node may be down before its replicas are rebuilt elsewhere.
    pub replace_after: Duration,
    /// While this node coordinates: how many replicas may be moving to one node at a time.
    pub moves_per_node: NonZeroUsize,
    /// The highest cluster version that this node lets the cluster rise to.
    pub version_max: ClusterVersion,
}

/// A node's handle on the cluster: its copy of the metadata, and the ways to change it.
pub struct Cluster {
    config: ClusterConfig,
    transport: Arc<Transport>,
    machine: MetadataMachine,
    metadata_group: MetadataGroup,
    /// While the node has no cluster: itself and the nodes of `--join`, if all of those answer.
    founders_seen: Mutex<Option<BTreeSet<NodeId>>>,
    process: ProcessId,
    started: Instant,
    journal: Journal,
    peers: PeerTracker,
    findings: Findings,
    disk_use: Mutex<Option<DiskUse>>,
    descriptor_shares: DescriptorShares,
}

impl Cluster {
    /// Reads this node's copy of the metadata and starts to answer peers. Call [`Self::bootstrap`] and then
    /// [`Self::run`] next.
    pub fn open(config: ClusterConfig, replicator: Replicator, log: RedoLog) -> io::Result<Arc<Self>> {
        let transport = replicator.transport().clone();
        let machine = MetadataMachine::open(config.node.data.join(layout::METADATA), transport.clone())?;
        let cluster = Arc::new(Self {
            journal: Journal::open(
                config.node.data.join(layout::JOURNAL),
                config.node.id,
                transport.threads(),
            ),
            config,
            transport: transport.clone(),
            machine: machine.clone(),
            metadata_group: MetadataGroup::new(replicator, log, machine),
            founders_seen: Mutex::default(),
            process: ProcessId::random(),
            started: Instant::now(),
            peers: PeerTracker::default(),
            findings: Findings::default(),
            disk_use: Mutex::default(),
            descriptor_shares: DescriptorShares::default(),
        });
        transport.serve(Service::Coordinator, &cluster);
        Ok(cluster)
    }

    /// Takes part in the metadata group, and coordinates when elected. Returns only when the node can no
    /// longer be a member.
    pub async fn run(self: Arc<Self>, file: NodeFile) -> StartError {
        tokio::select! {
            error = self.metadata_group.run(&file) => error,
            error = self.maintain_membership(&file) => error,
            never = Reconciler::new(&self).run() => match never {},
            never = self.save_lineage_periodically() => match never {},
            never = self.probe_periodically() => match never {},
            never = self.check_periodically() => match never {},
            never = self.watch_leaderless() => match never {},
            never = self.record_metadata_events() => match never {},
        }
    }

    /// Transfers the coordinator's role to another node, if this one has it, and declines it from now on.
    pub async fn retire(&self) {
        self.metadata_group.retire().await;
    }

    /// Leaves the metadata group. Call [`Self::retire`] first.
    pub async fn stop(&self) {
        if let Some(group) = self.metadata_group.raft() {
            group.stop().await;
        }
        self.save_lineage().await;
    }

    /// This node.
    pub fn me(&self) -> &NodeInfo {
        &self.config.node
    }

    /// The node's journal of cluster events.
    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// The node's transport.
    pub fn transport(&self) -> &Arc<Transport> {
        &self.transport
    }

    /// This node's copy of the metadata, which may be behind.
    pub fn metadata(&self) -> Arc<Metadata> {
        self.machine.current()
    }

    /// One space of this node's copy.
    pub fn space(&self, name: &SpaceName) -> Option<Arc<Space>> {
        self.machine.read(|metadata| metadata.spaces.get(name).cloned())
    }

    /// Subscribes to this node's copy of the metadata.
    pub fn watch(&self) -> watch::Receiver<Arc<Metadata>> {
        self.machine.watch()
    }

    /// The node that leads the metadata group, if this one is in touch with it.
    pub fn coordinator(&self) -> Option<NodeId> {
        Some(self.metadata_group.raft()?.leader()?.metadata_node())
    }

    fn is_coordinator(&self) -> bool {
        self.coordinator() == Some(self.me().id)
    }

    /// The id of the node's cluster, once it has one.
    fn cluster_id(&self) -> Option<ClusterId> {
        self.transport.identity().cluster.get().copied()
    }
}

/// Whether `count` is a majority of `voters`.
fn is_majority(count: usize, voters: usize) -> bool {
    2 * count > voters
}

fn conflict(detail: String) -> Problem {
    Problem::new(ErrorCode::Conflict, detail)
}
