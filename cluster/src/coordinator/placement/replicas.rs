//! Assigns a space's replicas to nodes.

use super::balance::{Balanceable, Load, Scope, balance};
use super::{Eligibility, Node, NodeIndex, Slot, SpaceLayout, count_per_node};
use crate::replication::ReplicaKind;

/// Places one space's replicas of one kind.
pub(super) struct ReplicaPlacer<'a> {
    nodes: &'a [Node],
    space: &'a mut SpaceLayout,
    before: &'a SpaceLayout,
    kind: ReplicaKind,
    /// By node: the replicas of this kind in this space.
    counts: Vec<usize>,
    /// By node: the replicas of this kind in all spaces.
    totals: &'a mut [usize],
    /// Whether to move only the replicas that are new or moving anyway, which costs nothing.
    only_new: bool,
}

impl<'a> ReplicaPlacer<'a> {
    pub(super) fn new(
        nodes: &'a [Node],
        space: &'a mut SpaceLayout,
        before: &'a SpaceLayout,
        kind: ReplicaKind,
        totals: &'a mut [usize],
    ) -> Self {
        let slots =
            space.partitions.iter().flat_map(|partition| &partition.slots).filter(|slot| slot.kind == kind);
        let counts = count_per_node(nodes, slots.map(|slot| slot.node));
        Self { nodes, space, before, kind, counts, totals, only_new: true }
    }

    fn wanted(&self) -> usize {
        match self.kind {
            ReplicaKind::Data => self.space.backups.copies(),
            ReplicaKind::Witness => self.space.backups.witnesses(),
        }
    }

    fn slots(&self, partition: usize) -> impl Iterator<Item = &Slot> {
        self.space.partitions[partition].slots.iter().filter(|slot| slot.kind == self.kind)
    }

    /// How many of the partition's replicas, leaving out the one on `except`, share a zone with `node`: first
    /// of any kind, since those make the quorum, and then those with data.
    fn zone_overlap(&self, partition: usize, node: NodeIndex, except: Option<NodeIndex>) -> (usize, usize) {
        let Some(zone) = self.nodes[node.0].zone else { return (0, 0) };
        let slots = self.space.partitions[partition].slots.iter();
        let near =
            slots.filter(|slot| Some(slot.node) != except && self.nodes[slot.node.0].zone == Some(zone));
        let with_data = |slot: &&Slot| slot.kind == ReplicaKind::Data && self.kind == ReplicaKind::Data;
        (near.clone().count(), near.filter(with_data).count())
    }

    fn can_host(&self, partition: usize, node: NodeIndex) -> bool {
        self.nodes[node.0].eligibility == Eligibility::Accepts
            && self.space.partitions[partition].slots.iter().all(|slot| slot.node != node)
    }

    fn best_host(&self, partition: usize, except: Option<NodeIndex>) -> Option<NodeIndex> {
        let vacant = (0..self.nodes.len()).map(NodeIndex).filter(|node| self.can_host(partition, *node));
        vacant.min_by_key(|node| {
            (self.zone_overlap(partition, *node, except), self.counts[node.0], self.totals[node.0])
        })
    }

    fn move_slot(&mut self, partition: usize, from: Option<NodeIndex>, to: Option<NodeIndex>) {
        let slots = &mut self.space.partitions[partition].slots;
        if let Some(from) = from {
            slots.retain(|slot| (slot.node, slot.kind) != (from, self.kind));
            self.counts[from.0] -= 1;
            self.totals[from.0] -= 1;
        }
        if let Some(node) = to {
            slots.push(Slot { node, kind: self.kind, pinned: false });
            self.counts[node.0] += 1;
            self.totals[node.0] += 1;
        }
    }

    /// Removes the replicas beyond the wanted number, the least useful first.
    pub(super) fn remove_surplus(&mut self) {
        for partition in 0..self.space.partitions.len() {
            while self.slots(partition).count() > self.wanted() {
                let removal_rank = |slot: &&Slot| {
                    let node = slot.node;
                    let eligibility = self.nodes[slot.node.0].eligibility;
                    let zone_overlap = self.zone_overlap(partition, node, Some(node));
                    (
                        eligibility == Eligibility::Evicts,
                        eligibility == Eligibility::Keeps,
                        zone_overlap,
                        self.counts[node.0],
                        self.totals[node.0],
                    )
                };
                let node = self.slots(partition).max_by_key(removal_rank).map(|slot| slot.node);
                self.move_slot(partition, node, None);
            }
        }
    }

    /// Adds the missing replicas, and moves those that are evicted or could be in a less crowded zone.
    pub(super) fn fill(&mut self) {
        for partition in 0..self.space.partitions.len() {
            for Slot { node, pinned, .. } in self.slots(partition).copied().collect::<Vec<_>>() {
                let eligibility = self.nodes[node.0].eligibility;
                let zone_overlap = self.zone_overlap(partition, node, Some(node));
                let may_spread = self.space.balance
                    && eligibility == Eligibility::Accepts
                    && !pinned
                    && zone_overlap > (0, 0);
                if (eligibility == Eligibility::Evicts || may_spread)
                    && let Some(to) = self.best_host(partition, Some(node))
                    && (eligibility == Eligibility::Evicts
                        || self.zone_overlap(partition, to, Some(node)) < zone_overlap)
                {
                    self.move_slot(partition, Some(node), Some(to));
                }
            }
            while self.slots(partition).count() < self.wanted() {
                let Some(to) = self.best_host(partition, None) else { break };
                self.move_slot(partition, None, Some(to));
            }
        }
    }

    /// Returns whether anything moved.
    pub(super) fn rebalance(&mut self, scope: Scope) -> bool {
        self.only_new = true;
        let moved = balance(self, scope);
        self.only_new = false;
        (self.space.balance && balance(self, scope)) | moved
    }
}

impl Balanceable for ReplicaPlacer<'_> {
    fn nodes(&self) -> &[Node] {
        self.nodes
    }

    fn load(&self, node: NodeIndex) -> Load {
        Load { in_space: self.counts[node.0], in_cluster: self.totals[node.0] }
    }

    fn movable(&self) -> Vec<(usize, NodeIndex)> {
        let was_there = |partition: usize, slot: &Slot| {
            self.before.partitions[partition]
                .slots
                .iter()
                .any(|old| (old.node, old.kind) == (slot.node, slot.kind))
        };
        let all = (0..self.space.partitions.len())
            .flat_map(|partition| self.slots(partition).map(move |slot| (partition, slot)));
        let mut movable: Vec<_> = all
            .filter(|(partition, slot)| !(slot.pinned || self.only_new && was_there(*partition, slot)))
            .collect();
        // Replicas that are moving anyway come first, then followers, then leaders.
        let leads =
            |partition: usize, slot: &Slot| self.space.partitions[partition].leader == Some(slot.node);
        movable.sort_by_key(|(partition, slot)| (was_there(*partition, slot), leads(*partition, slot)));
        movable.into_iter().map(|(partition, slot)| (partition, slot.node)).collect()
    }

    fn can_move(&self, partition: usize, from: NodeIndex, to: NodeIndex) -> bool {
        self.can_host(partition, to)
            && self.zone_overlap(partition, to, Some(from)) <= self.zone_overlap(partition, from, Some(from))
    }

    fn shift(&mut self, partition: usize, from: NodeIndex, to: NodeIndex) {
        self.move_slot(partition, Some(from), Some(to));
    }
}
