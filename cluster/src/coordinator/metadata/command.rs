//! The changes that can be made to the metadata, as its log stores them.
//!
//! What a command does is part of the format: new behaviour needs a new command.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tiergrid_api::{Declaration, NodeName, PartitionId, Problem, SpaceName, SpaceSettings, TypeName};

use super::NodeInfo;
use super::partition::Partition;
use super::space::Space;
use crate::version::ClusterVersion;
use crate::{NodeId, Revision, SpaceId};

/// Identifies a request, so that a retry of it is not applied again.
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

/// A request that was applied, and its outcome.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CompletedRequest {
    pub id: RequestId,
    pub unix_seconds: u64,
    pub outcome: Outcome,
}

/// An entry of the metadata group's log.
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
    /// Adds nodes or updates their records. A new node with the name of a member replaces that member.
    Join(Vec<NodeInfo>),
    /// Starts or cancels a drain.
    Drain { node: NodeName, draining: bool },
    /// Takes a node out of the cluster for good.
    Forget(NodeName),
    /// Retires lost nodes, and advances revisions past any that only those nodes knew of.
    Recover(Vec<NodeId>),
    /// Adds a space.
    CreateSpace(Arc<Space>),
    /// Changes a space's settings, if they still equal `before`.
    AlterSpace { space: SpaceId, before: Box<SpaceSettings>, settings: Box<SpaceSettings> },
    /// Removes a space.
    DropSpace(SpaceName),
    /// Replaces each partition whose revision is unchanged. `unbalances` also requests rebalancing.
    SetPartitions { space: SpaceId, partitions: Vec<(PartitionId, Partition)>, unbalances: bool },
    /// Ends the rebalancing that was requested at revision `since`.
    Balanced { space: SpaceId, since: Revision },
    /// Changes a type's declaration, or makes the change pending.
    Declare { space: SpaceId, name: TypeName, declaration: Declaration, if_revision: Option<Revision> },
    /// Ends the pending change of a type that is at `revision`.
    Resolve { space: SpaceId, name: TypeName, revision: Revision, accept: bool },
    /// Raises the cluster version, if the members are still those that allowed it.
    RaiseVersion { to: ClusterVersion, members: BTreeSet<NodeId> },
    /// Applies another command, unless by now one of these nodes has more replicas, or too few nodes are left for it.
    /// Since cluster version 2.
    IfRoom { replicas_max: BTreeMap<NodeId, usize>, command: Box<Command> },
    /// Opens a space to clients once its restore is complete. Since cluster version 2.
    FinishRestore(SpaceId),
    /// Removes a space, unless its restore has been finished. Since cluster version 2.
    AbandonRestore(SpaceId),
}

impl Command {
    /// How many nodes the space that it creates or alters needs.
    pub(super) fn nodes_needed(&self) -> usize {
        match self {
            Self::CreateSpace(space) => space.backups.nodes_needed(),
            Self::AlterSpace { settings, .. } => settings.backups.map_or(0, |backups| backups.nodes_needed()),
            _ => 0,
        }
    }
}

/// What a command did.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It made something new.
    Created,
    /// It was applied, or there was nothing to do.
    Done,
    /// The metadata that it was based on has changed. Build the command again.
    Outdated,
    /// It cannot be done.
    Refused(Problem),
}
