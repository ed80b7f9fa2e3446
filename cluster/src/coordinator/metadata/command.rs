//! The changes that can be made to the metadata.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tiergrid_api::{Declaration, NodeName, PartitionId, Problem, SpaceName, SpaceSettings, TypeName};

use super::NodeInfo;
use super::partition::Partition;
use super::space::Space;
use crate::version::ClusterVersion;
use crate::{NodeId, Revision, SpaceId};

/// Names a request, so that repeating it changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId {
    /// The hash of its idempotency key.
    pub key: u64,
    /// The hash of the request itself.
    pub request: u64,
}

impl RequestId {
    /// For a request that came with no key, so that a node's own retries are safe.
    pub fn random() -> Self {
        Self { key: rand::random(), request: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CompletedRequest {
    pub id: RequestId,
    pub unix_seconds: u64,
    pub outcome: Outcome,
}

/// What the log of the metadata group holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub id: Option<RequestId>,
    pub unix_seconds: u64,
    pub command: Command,
}

/// A change to the metadata.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Adds nodes or updates what they say of themselves. One with a known name replaces its namesake.
    Join(Vec<NodeInfo>),
    /// Starts or calls off a drain.
    Drain { node: NodeName, draining: bool },
    /// Takes a node out of the cluster for good.
    Forget(NodeName),
    /// Takes these incarnations out of the cluster for good, and outnumbers the changes that only they knew of.
    Recover(Vec<NodeId>),
    /// Adds a space.
    CreateSpace(Arc<Space>),
    /// Changes the settings of a space that still has those `before`.
    AlterSpace { space: SpaceId, before: Box<SpaceSettings>, settings: Box<SpaceSettings> },
    /// Removes a space.
    DropSpace(SpaceName),
    /// Replaces partitions whose revision is still the one that they carry.
    SetPartitions { space: SpaceId, partitions: Vec<(PartitionId, Partition)>, unbalances: bool },
    /// Ends the balancing that began at a revision.
    Balanced { space: SpaceId, since: Revision },
    /// Changes a type's declaration, or makes the change pending.
    Declare { space: SpaceId, name: TypeName, declaration: Declaration, if_revision: Option<Revision> },
    /// Ends the pending change of a type that is at `revision`.
    Resolve { space: SpaceId, name: TypeName, revision: Revision, accept: bool },
    /// Raises the cluster version, if the members are still those that allowed it.
    RaiseVersion { to: ClusterVersion, members: BTreeSet<NodeId> },
    /// Applies another command, unless one of these nodes has more replicas by now. Since cluster version 2.
    IfRoom { replicas_max: BTreeMap<NodeId, usize>, command: Box<Command> },
    /// Opens a space to clients, whose restore is complete. Since cluster version 2.
    FinishRestore(SpaceId),
    /// Removes a space, unless its restore has been finished. Since cluster version 2.
    AbandonRestore(SpaceId),
}

/// What a command did.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It made something new.
    Created,
    /// It was applied, or there was nothing to do.
    Done,
    /// What it went by has changed. Work it out again.
    Outdated,
    /// It cannot be done.
    Refused(Problem),
}
