//! Messages.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tiergrid_api::DiskUse;

use crate::coordinator::metadata::{NodeInfo, Proposal};
use crate::journal::EntryNumber;
use crate::replication::Position;
use crate::version::{self, ClusterVersion};
use crate::{ClusterId, NodeId, ProcessId, Revision};

/// Each variant names its reply. Calls and replies travel as JSON.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum CoordinatorCall {
    /// [`ProbeReply`].
    Probe,
    /// `Result<(), Problem>`. Asks any member to have a node admitted.
    Join(ClusterId, NodeInfo),
    /// `Option<(Outcome, Revision)>`: `None` if it is not known to be committed. Only for the coordinator.
    Submit(ClusterId, Proposal),
    /// `Option<Revision>`: a revision that is current. Only for the coordinator.
    Confirm(ClusterId),
    /// `()`, once the node has applied the revision.
    Await(Revision),
    /// `Option<MemberStatus>`.
    Reach,
    /// `()`. Asks the node whose metadata log ends here to go on as the only voter.
    TakeOver(ClusterId, Option<Position>),
    /// `Vec<Finding>`. This and the calls after it are only for builds that know cluster version 2.
    Findings,
    /// `Vec<Entry>`: what the node has recorded after this.
    Journal(EntryNumber),
    /// `Result<NodeFile, RefillRefusal>`: the successor of a node with a stale directory, if the cluster does without that.
    Replace(ClusterId, NodeInfo),
}

/// What any node, fresh or not, says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProbeReply {
    pub node: NodeInfo,
    pub cluster: Option<ClusterId>,
    /// A fresh node, once all in its list have answered: those nodes and itself.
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

/// What a node adds to a probe's reply, unless it runs the first build.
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
    /// The last entry that it has recorded.
    pub journal: EntryNumber,
}

/// How far a node's member of the metadata group has got.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MemberStatus {
    pub last: Option<Position>,
    /// The sets of voters, of each of which it needs a majority.
    pub voters: Vec<BTreeSet<NodeId>>,
    /// Of its copy of the metadata.
    pub revision: Revision,
    pub members: BTreeSet<NodeId>,
    pub url: String,
}

/// Why a node's files must be kept.
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
pub enum RefillRefusal {
    /// Waiting will not change it.
    #[error("{0}")]
    ForGood(String),
    /// Other nodes may yet start, or elect a primary.
    #[error("{0}")]
    ForNow(String),
}
