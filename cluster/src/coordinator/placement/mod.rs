//! Where replicas belong: a pure function of the nodes and of where the replicas are now.
//!
//! In order of weight: no two replicas of a partition share a node; they are spread over zones; each space is
//! even across the nodes; all spaces together are; and as few replicas move as that allows.

mod level;
#[cfg(test)]
mod tests;

use tiergrid_api::Backups;

use self::level::{Aim, Pieces, level};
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
    pub primary: Option<NodeIndex>,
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
    let mut totals = KINDS.map(|kind| tally(nodes, slots(kind).map(|slot| slot.node)));
    for (space, before) in after.iter_mut().zip(before) {
        for (kind, total) in KINDS.into_iter().zip(&mut totals) {
            Seats::new(nodes, space, before, kind, total).shed();
        }
        for (kind, total) in KINDS.into_iter().zip(&mut totals) {
            let mut slots = Seats::new(nodes, space, before, kind, total);
            slots.fill();
            slots.even_out(Aim::Space);
        }
    }
    // Evening out one space can make room for another, so this goes on until a round changes nothing.
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for (space, before) in after.iter_mut().zip(before) {
            for (kind, total) in KINDS.into_iter().zip(&mut totals) {
                changed |= Seats::new(nodes, space, before, kind, total).even_out(Aim::Cluster);
            }
        }
    }
    choose_primaries(nodes, &mut after);
    after
}

fn tally(nodes: &[Node], placed: impl Iterator<Item = NodeIndex>) -> Vec<usize> {
    let mut counts = vec![0; nodes.len()];
    placed.for_each(|node| counts[node.0] += 1);
    counts
}

/// The seats of one kind in one space.
struct Seats<'a> {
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
    fn new(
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
    fn shed(&mut self) {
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
    fn fill(&mut self) {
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
    fn even_out(&mut self, aim: Aim) -> bool {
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

/// The primaries of one space.
struct Primaries<'a> {
    nodes: &'a [Node],
    partitions: &'a mut [PartitionLayout],
    counts: Vec<usize>,
    totals: &'a mut [usize],
}

impl<'a> Primaries<'a> {
    fn new(nodes: &'a [Node], space: &'a mut SpaceLayout, totals: &'a mut [usize]) -> Self {
        let counts = tally(nodes, space.partitions.iter().filter_map(|partition| partition.primary));
        Self { nodes, partitions: &mut space.partitions, counts, totals }
    }

    fn assign(&mut self, partition: usize, to: NodeIndex) {
        if let Some(from) = self.partitions[partition].primary.replace(to) {
            self.counts[from.0] -= 1;
            self.totals[from.0] -= 1;
        }
        self.counts[to.0] += 1;
        self.totals[to.0] += 1;
    }
}

fn data_nodes(partition: &PartitionLayout) -> impl Iterator<Item = NodeIndex> {
    partition.slots.iter().filter(|slot| slot.kind == ReplicaKind::Data).map(|slot| slot.node)
}

impl Pieces for Primaries<'_> {
    fn nodes(&self) -> &[Node] {
        self.nodes
    }

    fn load(&self, node: NodeIndex) -> (usize, usize) {
        (self.counts[node.0], self.totals[node.0])
    }

    fn movable(&self) -> Vec<(usize, NodeIndex)> {
        self.partitions
            .iter()
            .enumerate()
            .filter_map(|(index, partition)| Some((index, partition.primary?)))
            .collect()
    }

    fn can_move(&self, partition: usize, _: NodeIndex, to: NodeIndex) -> bool {
        data_nodes(&self.partitions[partition]).any(|node| node == to)
    }

    fn shift(&mut self, partition: usize, _: NodeIndex, to: NodeIndex) {
        self.assign(partition, to);
    }
}

fn choose_primaries(nodes: &[Node], spaces: &mut [SpaceLayout]) {
    // A node that is down for a moment keeps its share, so that a restart changes no metadata.
    let leading = |node: &Node| Node {
        eligibility: if node.eligibility == Eligibility::Keeps {
            Eligibility::Accepts
        } else {
            node.eligibility
        },
        ..*node
    };
    let nodes: Vec<Node> = nodes.iter().map(leading).collect();
    let evicts = |node: NodeIndex| nodes[node.0].eligibility == Eligibility::Evicts;
    for partition in spaces.iter_mut().flat_map(|space| &mut space.partitions) {
        partition.primary = partition
            .primary
            .filter(|primary| !evicts(*primary) && data_nodes(partition).any(|node| node == *primary));
    }
    let mut totals = tally(
        &nodes,
        spaces.iter().flat_map(|space| &space.partitions).filter_map(|partition| partition.primary),
    );
    for space in spaces.iter_mut() {
        let mut primaries = Primaries::new(&nodes, space, &mut totals);
        for index in 0..primaries.partitions.len() {
            let partition = &primaries.partitions[index];
            if let (None, Some(node)) = (
                partition.primary,
                data_nodes(partition).min_by_key(|node| (evicts(*node), primaries.load(*node))),
            ) {
                primaries.assign(index, node);
            }
        }
        level(&mut primaries, Aim::Space);
    }
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for space in spaces.iter_mut() {
            changed |= level(&mut Primaries::new(&nodes, space, &mut totals), Aim::Cluster);
        }
    }
}
