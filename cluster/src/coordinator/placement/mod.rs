//! Where replicas belong: a pure function of the nodes and of where the replicas are now.
//!
//! In order of weight: no two replicas of a partition share a node; they are spread over zones; each space is
//! even across the nodes; all spaces together are; and as few replicas move as that allows.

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

/// A node's place in the list given to [`place`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeIndex(pub usize);

/// Nodes with the same zone may fail together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Zone(pub usize);

/// What a node is good for.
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
    /// What it is good for.
    pub eligibility: Eligibility,
    /// Its zone. One that has none shares none.
    pub zone: Option<Zone>,
}

/// One replica's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    /// The node.
    pub node: NodeIndex,
    /// What the replica keeps.
    pub kind: ReplicaKind,
    /// Whether it must not be moved for evenness.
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
    /// Whether replicas that could stay may be moved for evenness.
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
    // Evening out one space can make room for another, so this goes on until a round changes nothing.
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
