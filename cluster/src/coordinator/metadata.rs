//! What the cluster knows about itself. It is kept as JSON, so that later releases can add fields.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tiergrid_api::{Backups, Declaration, ErrorCode, NodeName, PartitionCount, PartitionId, Problem};
use tiergrid_api::{ClusterVersion, NodeState, RestoreName, SpaceName, SpaceSettings, TypeName};

use super::command::Remembered;
use super::{Partition, Replica};
use crate::replication::ReplicaKind;
use crate::{NodeId, Revision, SpaceId, layout};

/// The state of the metadata group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Metadata {
    /// Counts the commands applied. A node's copy never goes back.
    pub revision: Revision,
    /// What the nodes may store and send. The first is left out, as its builds do.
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
    pub(super) requests: VecDeque<Remembered>,
}

fn is_first(version: &ClusterVersion) -> bool {
    *version == ClusterVersion::default()
}

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    /// Its incarnation.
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

/// A space and where its partitions are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Space {
    /// Its incarnation.
    pub id: SpaceId,
    /// Its name.
    pub name: SpaceName,
    /// The settings as they were stated.
    pub settings: SpaceSettings,
    /// The number of backups in force.
    pub backups: Backups,
    /// By id.
    pub partitions: Vec<Arc<Partition>>,
    /// The declared types.
    pub types: BTreeMap<TypeName, Arc<TypeRecord>>,
    /// What the revisions of a new type count from.
    pub first_type_revision: Revision,
    /// When it was last found that the replicas may be uneven. Only while this is set are replicas moved for
    /// evenness, so that what an operator has arranged stays so until the nodes change.
    pub unbalanced: Option<Revision>,
    /// The restore that made the space and has not finished it. Since cluster version 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restoring: Option<RestoreName>,
}

/// A type's declaration. Each partition gets it through its own log.
///
/// The id and routing fields can only change while the type has no entries anywhere. Such a change is first
/// `pending`; every partition is then sealed against writes if it is empty, and the outcome is recorded here.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TypeRecord {
    /// Counts the changes, refused ones too.
    pub revision: Revision,
    /// The revision at which the id or routing field last changed.
    pub layout: Revision,
    /// The declaration in force.
    pub declaration: Declaration,
    /// What the next revision is to be, if the type turns out to be empty.
    pub pending: Option<Declaration>,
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
    pub(super) fn state_of(&self, node: NodeId, answers: bool) -> NodeState {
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
}

impl Space {
    /// How many partitions it has.
    pub fn partition_count(&self) -> PartitionCount {
        self.settings.partitions.unwrap_or_default()
    }

    /// The partition with an id that a user gave.
    pub fn partition(&self, id: PartitionId) -> Result<&Arc<Partition>, Problem> {
        self.partitions.get(id.index()).ok_or_else(|| {
            let name = &self.name;
            let last = self.partitions.len() - 1;
            let detail = format!("space `{name}` has no partition {id}: its partitions are 0 to {last}");
            Problem::new(ErrorCode::NotFound, detail)
        })
    }

    /// The partitions with their ids.
    pub fn each_partition(&self) -> impl Iterator<Item = (PartitionId, &Arc<Partition>)> {
        self.partition_count().ids().zip(&self.partitions)
    }

    /// Whether the replica's directory changes hands when it moves.
    pub fn is_central(&self, replica: &Replica) -> bool {
        self.settings.is_central() && replica.kind == ReplicaKind::Data
    }

    fn main_path(&self, data: &std::path::Path) -> PathBuf {
        self.settings.storage.main_path.clone().unwrap_or_else(|| data.join(layout::SPACES))
    }

    /// A replica's directory on a node whose data directory is `data`. A witness always lives beneath that.
    pub fn path_of(&self, data: &std::path::Path, partition: PartitionId, replica: &Replica) -> PathBuf {
        let root = match (replica.kind, &self.settings.storage.paths) {
            (ReplicaKind::Witness, _) => data.join(layout::SPACES),
            (ReplicaKind::Data, paths) => {
                let stated = paths
                    .as_ref()
                    .and_then(|paths| paths.of(self.partition_count(), partition, replica.copy));
                match stated {
                    Some(path) => return path.to_owned(),
                    None => self.main_path(data),
                }
            }
        };
        root.join(self.name.as_str()).join(format!("p{partition}-{}", replica.id))
    }

    /// The mapping file on a node whose data directory is `data`.
    pub fn mapping_file(&self, data: &std::path::Path) -> PathBuf {
        let dir = self
            .settings
            .storage
            .mapping_dir
            .clone()
            .unwrap_or_else(|| self.main_path(data).join(layout::MAPPING));
        dir.join(format!("{}.json", self.name))
    }
}
