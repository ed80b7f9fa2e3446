//! What the metadata asks of one replica on this node.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tiergrid_api::PartitionId;
use tiergrid_cluster::coordinator::{self, Metadata, Partition, Space};
use tiergrid_cluster::{ReplicaId, Revision};

/// A replica that this node is to run, with its space as the metadata has it.
#[derive(Clone)]
pub struct Assignment {
    pub space: Arc<Space>,
    pub partition_id: PartitionId,
    pub id: ReplicaId,
    /// The metadata's revision when the space last changed.
    pub revision: Revision,
    /// The replica that it replaces, if that one's node has left the cluster.
    pub supplants: Option<ReplicaId>,
}

/// What the metadata, or the node's shutdown, asks of a replica on this node.
#[derive(Clone)]
pub enum DesiredState {
    Run(Assignment),
    /// Its directory is another node's now.
    Release,
    /// It is no longer part of any partition.
    Delete,
    /// The node is stopping.
    Stop,
}

impl DesiredState {
    /// Replaces `self` with `new` if they differ, and says whether they did.
    pub fn update(&mut self, new: Self) -> bool {
        let same = match (&*self, &new) {
            (Self::Run(old), Self::Run(new)) => {
                Arc::ptr_eq(&old.space, &new.space) && old.supplants == new.supplants
            }
            (old, new) => std::mem::discriminant(old) == std::mem::discriminant(new),
        };
        if !same {
            *self = new;
        }
        !same
    }
}

impl Assignment {
    pub fn new(
        metadata: &Metadata,
        space: &Arc<Space>,
        partition_id: PartitionId,
        replica: &coordinator::Replica,
    ) -> Self {
        let predecessor = replica.replaces.and_then(|id| space.partitions[partition_id.index()].replica(id));
        let supplants = predecessor.filter(|old| metadata.retired.contains_key(&old.node)).map(|old| old.id);
        Self { space: space.clone(), partition_id, id: replica.id, revision: metadata.revision, supplants }
    }

    pub fn partition(&self) -> &Partition {
        &self.space.partitions[self.partition_id.index()]
    }

    pub fn replica(&self) -> &coordinator::Replica {
        self.partition().replica(self.id).expect("an assignment is made from its replica")
    }

    pub fn path(&self, data: &Path) -> PathBuf {
        self.space.path_of(data, self.partition_id, self.replica())
    }

    /// The file descriptors that are set aside for it.
    pub fn descriptors(&self) -> usize {
        self.space.descriptors_of(self.replica().kind)
    }

    /// Whether a replica that runs under this assignment may go on under `next` without a new start.
    pub fn is_continued_by(&self, next: &Self) -> bool {
        let era = |assignment: &Self| (assignment.partition().generation, assignment.replica().epoch);
        !next.partition().halted && era(next) == era(self)
    }

    /// Whether it replaces a replica that this node has lost.
    pub fn stands_in_for_local(&self) -> bool {
        let me = self.replica();
        self.supplants.is_some()
            || me.replaces.and_then(|id| self.partition().replica(id)).is_some_and(|old| old.node == me.node)
    }

    /// Whether a successor on this node is waiting for this replica's directory.
    pub fn must_make_room(&self, data: &Path) -> bool {
        let me = self.replica();
        let mut successors = self
            .partition()
            .replicas
            .iter()
            .filter(|other| other.replaces == Some(me.id) && other.node == me.node);
        successors.any(|successor| self.space.path_of(data, self.partition_id, successor) == self.path(data))
    }
}
