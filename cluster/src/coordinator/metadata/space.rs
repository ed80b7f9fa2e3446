//! A space: its settings, its declared types and the paths of its replicas.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tiergrid_api::{
    Backups, Declaration, ErrorCode, PartitionCount, PartitionId, Problem, RestoreName, SpaceName,
    SpaceSettings, TypeName,
};

use super::partition::{Partition, Replica};
use crate::coordinator::conflict;
use crate::replication::ReplicaKind;
use crate::{Revision, SpaceId, layout};

/// A space and where its partitions are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Space {
    /// Its id. A space that is dropped and created again gets a new one.
    pub id: SpaceId,
    /// Its name.
    pub name: SpaceName,
    /// The settings as the user gave them, without defaults.
    pub settings: SpaceSettings,
    /// The number of backups in force.
    pub backups: Backups,
    /// The partitions, indexed by id.
    pub partitions: Vec<Arc<Partition>>,
    /// The declared types.
    pub types: BTreeMap<TypeName, Arc<TypeRecord>>,
    /// The revision that a newly declared type starts from.
    pub first_type_revision: Revision,
    /// The metadata revision at which rebalancing was last requested, until it is done. Replicas are moved
    /// for balance only while this is set, so an operator's own moves last until the nodes change.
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

    /// Whether the replica is on central storage, where a move transfers its directory instead of copying it.
    pub fn is_central(&self, replica: &Replica) -> bool {
        self.settings.is_central() && replica.kind == ReplicaKind::Data
    }

    fn main_path(&self, data: &Path) -> PathBuf {
        self.settings.storage.main_path.clone().unwrap_or_else(|| data.join(layout::SPACES))
    }

    /// A replica's directory on a node whose data directory is `data`. A witness always lives beneath that.
    pub fn path_of(&self, data: &Path, partition: PartitionId, replica: &Replica) -> PathBuf {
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
    pub fn mapping_file(&self, data: &Path) -> PathBuf {
        let dir = self
            .settings
            .storage
            .mapping_dir
            .clone()
            .unwrap_or_else(|| self.main_path(data).join(layout::MAPPING));
        dir.join(format!("{}.json", self.name))
    }

    /// Checks that a call may use the space's entries. While a restore is unfinished, only its calls may.
    /// `restore` is the one that the call belongs to, if any.
    pub fn check_access(&self, restore: Option<&RestoreName>) -> Result<(), Problem> {
        match restore {
            _ if self.restoring.as_ref() == restore => Ok(()),
            None => Err(conflict(self.restoring_message())),
            Some(_) => Err(conflict(format!(
                "space `{}` does not belong to this restore, which is finished or was overtaken by another: \
                 leave it to that one",
                self.name
            ))),
        }
    }

    pub(super) fn restoring_message(&self) -> String {
        format!(
            "space `{}` is being restored, and serves no client until it is whole: wait, or if `tiergrid restore` \
             has stopped, run it again or drop the space",
            self.name
        )
    }
}
