//! Refuses new replicas for a node that would lack the file descriptors to reopen all of its own.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tiergrid_api::Problem;

use super::conflict;
use super::metadata::{Command, Metadata, Space};
use crate::replication::ReplicaKind;
use crate::{NodeId, version};

/// A directory's lock, the five files that RocksDB always has open, and its minimum of ten open table files.
const PER_STORE: usize = 16;
/// A replica on central storage has a second RocksDB for its log.
const PER_REPLICA_MAX: usize = 2 * PER_STORE;

/// The advice given in errors when a node is short of descriptors.
pub const DESCRIPTORS_REMEDY: &str = "raise its hard limit on open files (`ulimit -Hn`, or LimitNOFILE) and restart it, \
                                      add nodes, or use fewer partitions";

impl Space {
    /// The file descriptors that a node sets aside for one of its replicas.
    pub fn descriptors_of(&self, kind: ReplicaKind) -> usize {
        match kind {
            ReplicaKind::Data if self.settings.is_central() => PER_REPLICA_MAX,
            ReplicaKind::Data if !self.settings.is_in_memory() => PER_STORE,
            ReplicaKind::Data | ReplicaKind::Witness => 1,
        }
    }
}

/// The file descriptors that each node has for replicas, as it last reported. They are remembered because a node may be
/// down, or slow to answer, when replicas are placed on it.
#[derive(Default)]
pub(crate) struct DescriptorShares(Mutex<BTreeMap<NodeId, usize>>);

impl DescriptorShares {
    pub fn get(&self, node: NodeId) -> Option<usize> {
        self.0.lock().get(&node).copied()
    }

    pub fn set(&self, node: NodeId, share: usize) {
        self.0.lock().insert(node, share);
    }

    /// Checks that each node has descriptors for the `added` replicas of `space`, and returns `command`, made
    /// conditional on that if the cluster version allows. A node that has never reported its share is not
    /// checked here: it refuses the replicas itself.
    pub fn check_room(
        &self,
        metadata: &Metadata,
        space: &Space,
        added: impl IntoIterator<Item = (NodeId, ReplicaKind)>,
        command: Command,
    ) -> Result<Command, Problem> {
        let mut wanted = BTreeMap::<NodeId, usize>::new();
        for (node, kind) in added {
            *wanted.entry(node).or_default() += space.descriptors_of(kind);
        }
        let shares = self.0.lock().clone();
        let mut replicas_max = BTreeMap::new();
        for (node, wanted) in wanted {
            let (Some(share), Some(name)) = (shares.get(&node), metadata.name_of(node)) else { continue };
            let held = metadata.replicas().filter(|(.., replica)| replica.node == node);
            let taken: usize = held.map(|(space, _, replica)| space.descriptors_of(replica.kind)).sum();
            let Some(spare) = share.checked_sub(taken + wanted) else {
                return Err(conflict(format!(
                    "node {name} is short of file descriptors: the new replicas of space `{}` need {wanted}, and {} \
                     of its {share} for replicas are left: {DESCRIPTORS_REMEDY}",
                    space.name,
                    share.saturating_sub(taken)
                )));
            };
            replicas_max.insert(node, metadata.replicas_on(node) + spare / PER_REPLICA_MAX);
        }
        Ok(match metadata.version >= version::V2 {
            true => Command::IfRoom { replicas_max, command: Box::new(command) },
            false => command,
        })
    }
}
