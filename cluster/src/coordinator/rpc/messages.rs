//! The calls to a node's coordinator service, and their replies. They travel as JSON, so the names of fields
//! and variants are part of the protocol.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tiergrid_api::DiskUse;

use crate::coordinator::metadata::{NodeInfo, Proposal};
use crate::journal::EntryNumber;
use crate::replication::Position;
use crate::version::{self, ClusterVersion};
use crate::{ClusterId, NodeId, ProcessId, Revision};

/// A call to the [`Coordinator`](crate::replication::Service::Coordinator) service. Each variant's comment
/// starts with the type of its reply.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum CoordinatorCall {
    /// [`ProbeReply`].
    Probe,
    /// `Result<(), Problem>`. Asks any member to have a node admitted.
    Join(ClusterId, NodeInfo),
    /// `Option<(Outcome, Revision)>`: `None` if it is not known to be committed. Only for the coordinator.
    Submit(ClusterId, Proposal),
    /// `Option<Revision>`: a revision that includes every change committed before the call. Only for the
    /// coordinator.
    Confirm(ClusterId),
    /// `()`, once the node has applied the revision.
    Await(Revision),
    /// `Option<MemberStatus>`: how far the node's metadata log reaches.
    Reach,
    /// `()`. Asks the node to go on as the only voter, if its metadata log still ends at this position.
    TakeOver(ClusterId, Option<Position>),
    /// `Vec<Finding>`. This and the calls after it are only for builds that know cluster version 2.
    Findings,
    /// `Vec<Entry>`: the node's own journal entries after this one.
    Journal(EntryNumber),
    /// `Result<NodeFile, RefillRefusal>`: a new identity for a node with a stale directory, if the cluster
    /// can do without its data.
    Replace(ClusterId, NodeInfo),
    /// The same for a node whose redo log is damaged.
    ReplaceDamaged(ClusterId, NodeInfo),
}

/// A node's description of itself. It answers even before it has a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProbeReply {
    pub node: NodeInfo,
    pub cluster: Option<ClusterId>,
    /// From a node with no cluster, once all nodes of its `--join` have answered: those nodes and itself.
    pub sees: Option<BTreeSet<NodeId>>,
    pub about: Option<NodeDetails>,
}

impl ProbeReply {
    pub(crate) fn allows(&self) -> ClusterVersion {
        self.about.as_ref().map(|about| about.allows).unwrap_or_default()
    }

    pub(crate) fn build(&self) -> &str {
        self.about.as_ref().map_or(version::FIRST_BUILD, |about| &about.build)
    }
}

/// The part of a probe's reply that the first build does not send.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeDetails {
    pub build: String,
    /// The highest cluster version that it lets the cluster rise to.
    pub allows: ClusterVersion,
    pub process: ProcessId,
    pub uptime_millis: u64,
    pub disk: Option<DiskUse>,
    /// The file descriptors that it has for replicas.
    pub replica_descriptors: Option<usize>,
    /// Its newest journal entry.
    pub journal: EntryNumber,
}

/// The state of a node's member of the metadata group, which a recovery compares.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MemberStatus {
    pub last: Option<Position>,
    /// The voter sets: two during a joint configuration. The group needs a majority of each.
    pub voters: Vec<BTreeSet<NodeId>>,
    /// The revision of its copy of the metadata.
    pub revision: Revision,
    pub members: BTreeSet<NodeId>,
    pub url: String,
}

/// Why a node must keep its files instead of being emptied and refilled.
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
pub enum RefillRefusal {
    /// Waiting will not change it.
    #[error("{0}")]
    ForGood(String),
    /// Other nodes may yet start, or elect a leader.
    #[error("{0}")]
    ForNow(String),
}
