//! Placing replicas.

use super::balance::{Aim, Pieces, level};
use super::{Eligibility, Node, NodeIndex, Slot, SpaceLayout, tally};
use crate::replication::ReplicaKind;

/// The seats of one kind in one space.
pub(super) struct Seats<'a> {
    nodes: &'a [Node],
    space: &'a mut SpaceLayout,
    before: &'a SpaceLayout,
    kind: ReplicaKind,
    counts: Vec<usize>,
    totals: &'a mut [usize],
    /// Whether to move only what is moving anyway.
    only_free: bool,
}

impl<'a> Seats<'a> {
    pub(super) fn new(
        nodes: &'a [Node],
        space: &'a mut SpaceLayout,
        before: &'a SpaceLayout,
        kind: ReplicaKind,
        totals: &'a mut [usize],
    ) -> Self {
        let slots =
            space.partitions.iter().flat_map(|partition| &partition.slots).filter(|slot| slot.kind == kind);
        let counts = tally(nodes, slots.map(|slot| slot.node));
        Self { nodes, space, before, kind, counts, totals, only_free: true }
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
    fn crowding(&self, partition: usize, node: NodeIndex, except: Option<NodeIndex>) -> (usize, usize) {
        let Some(zone) = self.nodes[node.0].zone else { return (0, 0) };
        let slots = self.space.partitions[partition].slots.iter();
        let near =
            slots.filter(|slot| Some(slot.node) != except && self.nodes[slot.node.0].zone == Some(zone));
        let with_data = |slot: &&Slot| slot.kind == ReplicaKind::Data && self.kind == ReplicaKind::Data;
        (near.clone().count(), near.filter(with_data).count())
    }

    fn is_vacant(&self, partition: usize, node: NodeIndex) -> bool {
        self.nodes[node.0].eligibility == Eligibility::Accepts
            && self.space.partitions[partition].slots.iter().all(|slot| slot.node != node)
    }

    fn best_vacancy(&self, partition: usize, except: Option<NodeIndex>) -> Option<NodeIndex> {
        let vacant = (0..self.nodes.len()).map(NodeIndex).filter(|node| self.is_vacant(partition, *node));
        vacant.min_by_key(|node| {
            (self.crowding(partition, *node, except), self.counts[node.0], self.totals[node.0])
        })
    }

    fn reseat(&mut self, partition: usize, from: Option<NodeIndex>, to: Option<NodeIndex>) {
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

    /// Removes the seats beyond the wanted number, the least useful first.
    pub(super) fn shed(&mut self) {
        for partition in 0..self.space.partitions.len() {
            while self.slots(partition).count() > self.wanted() {
                let uselessness = |slot: &&Slot| {
                    let node = slot.node;
                    let eligibility = self.nodes[slot.node.0].eligibility;
                    let crowding = self.crowding(partition, node, Some(node));
                    (
                        eligibility == Eligibility::Evicts,
                        eligibility == Eligibility::Keeps,
                        crowding,
                        self.counts[node.0],
                        self.totals[node.0],
                    )
                };
                let node = self.slots(partition).max_by_key(uselessness).map(|slot| slot.node);
                self.reseat(partition, node, None);
            }
        }
    }

    /// Adds the missing seats, and moves those that must go or that crowd a zone.
    pub(super) fn fill(&mut self) {
        for partition in 0..self.space.partitions.len() {
            for Slot { node, pinned, .. } in self.slots(partition).copied().collect::<Vec<_>>() {
                let eligibility = self.nodes[node.0].eligibility;
                let crowding = self.crowding(partition, node, Some(node));
                let may_spread =
                    self.space.balance && eligibility == Eligibility::Accepts && !pinned && crowding > (0, 0);
                if (eligibility == Eligibility::Evicts || may_spread)
                    && let Some(to) = self.best_vacancy(partition, Some(node))
                    && (eligibility == Eligibility::Evicts
                        || self.crowding(partition, to, Some(node)) < crowding)
                {
                    self.reseat(partition, Some(node), Some(to));
                }
            }
            while self.slots(partition).count() < self.wanted() {
                let Some(to) = self.best_vacancy(partition, None) else { break };
                self.reseat(partition, None, Some(to));
            }
        }
    }

    /// Says whether anything moved.
    pub(super) fn even_out(&mut self, aim: Aim) -> bool {
        self.only_free = true;
        let moved = level(self, aim);
        self.only_free = false;
        (self.space.balance && level(self, aim)) | moved
    }
}

impl Pieces for Seats<'_> {
    fn nodes(&self) -> &[Node] {
        self.nodes
    }

    fn load(&self, node: NodeIndex) -> (usize, usize) {
        (self.counts[node.0], self.totals[node.0])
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
            .filter(|(partition, slot)| !(slot.pinned || self.only_free && was_there(*partition, slot)))
            .collect();
        // Backups go before primaries, and the seats that are moving anyway before both.
        let leads =
            |partition: usize, slot: &Slot| self.space.partitions[partition].primary == Some(slot.node);
        movable.sort_by_key(|(partition, slot)| (was_there(*partition, slot), leads(*partition, slot)));
        movable.into_iter().map(|(partition, slot)| (partition, slot.node)).collect()
    }

    fn can_move(&self, partition: usize, from: NodeIndex, to: NodeIndex) -> bool {
        self.is_vacant(partition, to)
            && self.crowding(partition, to, Some(from)) <= self.crowding(partition, from, Some(from))
    }

    fn shift(&mut self, partition: usize, from: NodeIndex, to: NodeIndex) {
        self.reseat(partition, Some(from), Some(to));
    }
}
