//! Where replicas belong: a pure function of the nodes and of where the replicas are now.
//!
//! The goals, most important first:
//!
//! 1. No two replicas of a partition share a node.
//! 2. A partition's replicas are spread over zones.
//! 3. Each space is balanced across the nodes.
//! 4. All spaces together are balanced.
//! 5. As few replicas as possible move.

mod balance;
mod leaders;
mod plan;
mod replicas;
#[cfg(test)]
mod tests;

use tiergrid_api::Backups;

use self::balance::Scope;
use self::leaders::choose_leaders;
pub(crate) use self::plan::{PartitionPlan, plan};
use self::replicas::ReplicaPlacer;
use crate::replication::ReplicaKind;

/// A node's index in the list given to [`place`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeIndex(pub usize);

/// Nodes with the same zone may fail together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Zone(pub usize);

/// Whether a node may hold replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eligibility {
    /// It may be given replicas.
    Accepts,
    /// It keeps what it has and gets no more: it is down, but expected back.
    Keeps,
    /// Its replicas go elsewhere where there is room.
    Evicts,
}

/// A node, as far as placement cares.
#[derive(Clone, Copy, Debug)]
pub struct Node {
    /// Whether it may hold replicas.
    pub eligibility: Eligibility,
    /// Its zone. A node without one shares a zone with no other.
    pub zone: Option<Zone>,
}

/// Where one replica is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    /// The node.
    pub node: NodeIndex,
    /// Whether the replica stores data, or is a witness.
    pub kind: ReplicaKind,
    /// Whether rebalancing must leave it alone.
    pub pinned: bool,
}

/// One partition's replicas.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PartitionLayout {
    /// The replicas; none in a new partition.
    pub slots: Vec<Slot>,
    /// The node whose replica should lead.
    pub leader: Option<NodeIndex>,
}

/// One space's replicas.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpaceLayout {
    /// How many backups each partition should have.
    pub backups: Backups,
    /// Whether replicas that could stay may be moved for balance.
    pub balance: bool,
    /// Its partitions.
    pub partitions: Vec<PartitionLayout>,
}

const KINDS: [ReplicaKind; 2] = [ReplicaKind::Data, ReplicaKind::Witness];

/// Where the replicas should be. A partition gets fewer than it should only if there are too few nodes.
pub fn place(nodes: &[Node], before: &[SpaceLayout]) -> Vec<SpaceLayout> {
    let mut after = before.to_vec();
    let slots = |kind| {
        before
            .iter()
            .flat_map(|space| &space.partitions)
            .flat_map(|p| &p.slots)
            .filter(move |s| s.kind == kind)
    };
    let mut totals = KINDS.map(|kind| count_per_node(nodes, slots(kind).map(|slot| slot.node)));
    for (space, before) in after.iter_mut().zip(before) {
        for (kind, total) in KINDS.into_iter().zip(&mut totals) {
            ReplicaPlacer::new(nodes, space, before, kind, total).remove_surplus();
        }
        for (kind, total) in KINDS.into_iter().zip(&mut totals) {
            let mut slots = ReplicaPlacer::new(nodes, space, before, kind, total);
            slots.fill();
            slots.rebalance(Scope::Space);
        }
    }
    // Balancing one space can make room for another, so this repeats until nothing changes.
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for (space, before) in after.iter_mut().zip(before) {
            for (kind, total) in KINDS.into_iter().zip(&mut totals) {
                changed |= ReplicaPlacer::new(nodes, space, before, kind, total).rebalance(Scope::Cluster);
            }
        }
    }
    choose_leaders(nodes, &mut after);
    after
}

fn count_per_node(nodes: &[Node], placed: impl Iterator<Item = NodeIndex>) -> Vec<usize> {
    let mut counts = vec![0; nodes.len()];
    placed.for_each(|node| counts[node.0] += 1);
    counts
}

fn data_nodes(partition: &PartitionLayout) -> impl Iterator<Item = NodeIndex> {
    partition.slots.iter().filter(|slot| slot.kind == ReplicaKind::Data).map(|slot| slot.node)
}
