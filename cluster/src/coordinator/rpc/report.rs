//! What a node tells the cluster about its replicas.

use std::collections::HashMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tiergrid_api::{Cause, Finding, NodeName, Severity};

use crate::replication::{GroupStatus, Position};
use crate::{Epoch, Generation, ReplicaId, Revision, SpaceId};

/// A call to the [`Host`](crate::replication::Service::Host) service. Each variant names its reply.
#[derive(Debug, Serialize, Deserialize)]
pub enum HostCall {
    /// [`NodeReport`], on one space or on all.
    Report(Option<SpaceId>),
    /// `Result<(), Problem>`: whether the node may and can use the directories.
    CheckPaths(PathCheck),
}

/// Directories that a space wants to use.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PathCheck {
    /// These must lie beneath a storage root and be writable.
    pub usable: Vec<PathBuf>,
    /// These must also be missing or empty.
    pub vacant: Vec<PathBuf>,
}

/// The state of the replicas that a node has been given. One that is not listed is still starting.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeReport {
    /// Each replica's state.
    pub replicas: HashMap<ReplicaId, ReplicaState>,
}

/// What a replica is doing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReplicaState {
    /// It takes part in its group.
    Running {
        /// Its view of the group.
        status: GroupStatus,
        /// Whether it is the leader and takes requests.
        serving: bool,
        /// How many entries it stores.
        entries: u64,
        /// The revision of the partition whose membership its group has committed.
        settled: Option<Revision>,
        /// The epoch at which the node took its directory.
        epoch: Epoch,
    },
    /// It takes no part, because it may have lost state or because its partition is halted.
    Suspended {
        /// The last log position of its copy, if it has one.
        copy: Option<Position>,
        /// The partition's generation, as the node knew it.
        generation: Generation,
        /// The reason, as text for operators.
        reason: String,
    },
    /// It could not be started, or has stopped. The node keeps trying.
    Failed {
        /// What is wrong.
        failure: Failure,
        /// The cause, as text for operators.
        reason: String,
    },
}

impl ReplicaState {
    /// Whether the replica is the leader and takes requests.
    pub fn is_serving(&self) -> bool {
        matches!(self, Self::Running { serving: true, .. })
    }

    /// Why the replica is not running.
    pub fn problem(&self) -> Option<&str> {
        match self {
            Self::Running { .. } => None,
            Self::Suspended { reason, .. } | Self::Failed { reason, .. } => Some(reason),
        }
    }

    /// The finding for a replica on `node` that is not running.
    pub fn finding(&self, node: &NodeName) -> Option<Finding> {
        let detail = format!("the replica on {node} does not run: {}", self.problem()?);
        Some(Finding::new(Severity::Degraded, Cause::ReplicaDown, detail).on(node))
    }
}

/// Why a replica is not running.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    /// Another process has its directory.
    Locked,
    /// Its files are damaged, so trying again will not help.
    Damaged,
    /// Anything else, such as a missing mount or a full disk.
    Other,
}
