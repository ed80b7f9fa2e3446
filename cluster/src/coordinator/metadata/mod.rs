//! The state that the metadata group replicates: the nodes, the spaces, and where each replica is.
//!
//! It is stored as JSON, so that later releases can add fields. Every serialized name here is part of the
//! format.

mod apply;
mod command;
pub(super) mod machine;
mod partition;
mod space;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tiergrid_api::{
    Cause, ErrorCode, Finding, NodeName, NodeState, PartitionId, Problem, Severity, SpaceName,
};

use self::command::CompletedRequest;
pub(crate) use self::command::Proposal;
pub use self::command::{Command, Outcome, RequestId};
pub(crate) use self::machine::MetadataMachine;
pub use self::partition::{Partition, Phase, Replica, VERSION_FLOOR_MAX, version_floor};
pub use self::space::{Space, TypeRecord};
use crate::version::ClusterVersion;
use crate::{NodeId, Revision};

/// The state of the metadata group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Metadata {
    /// Counts the commands applied. A node's copy never goes back.
    pub revision: Revision,
    /// The cluster version. Version 1 is not serialized, because its builds do not know the field.
    #[serde(default, skip_serializing_if = "is_first")]
    pub version: ClusterVersion,
    /// The members.
    pub nodes: BTreeMap<NodeId, NodeInfo>,
    /// The members whose replicas are to move elsewhere.
    pub draining: BTreeSet<NodeId>,
    /// Former members, which may never take part again.
    pub retired: BTreeMap<NodeId, NodeName>,
    /// The spaces.
    pub spaces: BTreeMap<SpaceName, Arc<Space>>,
    /// The outcomes of recent requests, oldest first, so that a retry is not applied twice.
    pub(crate) requests: VecDeque<CompletedRequest>,
}

fn is_first(version: &ClusterVersion) -> bool {
    *version == ClusterVersion::default()
}

/// A member, as it describes itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    /// Its id, which changes when its data directory is replaced.
    pub id: NodeId,
    /// Its name.
    pub name: NodeName,
    /// Where clients reach it.
    pub url: String,
    /// Where peers reach it.
    pub peer: String,
    /// The failure zone that it is in.
    pub zone: Option<String>,
    /// Its data directory.
    pub data: PathBuf,
}

impl Metadata {
    /// The space of this name.
    pub fn space(&self, name: &SpaceName) -> Result<&Arc<Space>, Problem> {
        self.spaces.get(name).ok_or_else(|| {
            Problem::new(
                ErrorCode::SpaceNotFound,
                format!("there is no space `{name}`: create it with PUT /v1/spaces/{name}"),
            )
        })
    }

    /// The member of this name.
    pub fn node(&self, name: &NodeName) -> Result<&NodeInfo, Problem> {
        self.nodes.values().find(|node| node.name == *name).ok_or_else(|| {
            Problem::new(
                ErrorCode::NotFound,
                format!("there is no node `{name}`: GET /v1/cluster lists the nodes"),
            )
        })
    }

    /// The name of a present or former member.
    pub fn name_of(&self, node: NodeId) -> Option<&NodeName> {
        self.nodes.get(&node).map(|node| &node.name).or_else(|| self.retired.get(&node))
    }

    /// A member's state, given whether it answers.
    pub(crate) fn state_of(&self, node: NodeId, answers: bool) -> NodeState {
        match (answers, self.draining.contains(&node)) {
            (false, _) => NodeState::Down,
            (true, true) => NodeState::Draining,
            (true, false) => NodeState::Up,
        }
    }

    /// The members that are not draining.
    pub fn active_nodes(&self) -> impl Iterator<Item = &NodeInfo> {
        self.nodes.values().filter(|node| !self.draining.contains(&node.id))
    }

    /// Every partition of every space.
    pub(crate) fn partitions(&self) -> impl Iterator<Item = &Partition> {
        self.spaces.values().flat_map(|space| &space.partitions).map(|partition| &**partition)
    }

    /// Every replica of every space.
    pub fn replicas(&self) -> impl Iterator<Item = (&Arc<Space>, PartitionId, &Replica)> {
        self.spaces.values().flat_map(|space| {
            space.each_partition().flat_map(move |(id, partition)| {
                partition.replicas.iter().map(move |replica| (space, id, replica))
            })
        })
    }

    /// A replica's directory on its node.
    pub fn path_of(&self, space: &Space, partition: PartitionId, replica: &Replica) -> PathBuf {
        let data = self.nodes.get(&replica.node).map(|node| node.data.clone());
        space.path_of(&data.unwrap_or_default(), partition, replica)
    }

    pub(crate) fn replicas_on(&self, node: NodeId) -> usize {
        self.replicas().filter(|(.., replica)| replica.node == node).count()
    }

    /// A finding for each space whose restore is not finished.
    pub fn unfinished_restores(&self) -> Vec<Finding> {
        let finding = |space: &Arc<Space>| {
            Finding::new(Severity::Unavailable, Cause::Restoring, space.restoring_message())
                .in_space(&space.name)
        };
        self.spaces.values().filter(|space| space.restoring.is_some()).map(finding).collect()
    }
}
