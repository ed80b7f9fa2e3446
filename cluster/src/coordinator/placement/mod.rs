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
pub enum Use {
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
    pub usage: Use,
    /// Its zone. One that has none shares none.
    pub zone: Option<Zone>,
}

/// One replica's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    /// The node.
    pub node: NodeIndex,
    /// What the replica keeps.
    pub kind: ReplicaKind,
    /// Whether it must not be moved for evenness.
    pub pinned: bool,
}

/// One partition's replicas.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Seating {
    /// The replicas; none in a new partition.
    pub seats: Vec<Seat>,
    /// The node whose replica should lead.
    pub primary: Option<NodeIndex>,
}

/// One space's replicas.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// How many backups each partition should have.
    pub backups: Backups,
    /// Whether replicas that could stay may be moved for evenness.
    pub balance: bool,
    /// Its partitions.
    pub partitions: Vec<Seating>,
}

const KINDS: [ReplicaKind; 2] = [ReplicaKind::Data, ReplicaKind::Witness];

/// Where the replicas should be. A partition gets fewer than it should only if there are too few nodes.
pub fn place(nodes: &[Node], before: &[Layout]) -> Vec<Layout> {
    let mut after = before.to_vec();
    let seats = |kind| {
        before
            .iter()
            .flat_map(|space| &space.partitions)
            .flat_map(|p| &p.seats)
            .filter(move |s| s.kind == kind)
    };
    let mut totals = KINDS.map(|kind| tally(nodes, seats(kind).map(|seat| seat.node)));
    for (space, before) in after.iter_mut().zip(before) {
        for (kind, total) in KINDS.into_iter().zip(&mut totals) {
            Seats::new(nodes, space, before, kind, total).shed();
        }
        for (kind, total) in KINDS.into_iter().zip(&mut totals) {
            let mut seats = Seats::new(nodes, space, before, kind, total);
            seats.fill();
            seats.even_out(Aim::Space);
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
    space: &'a mut Layout,
    before: &'a Layout,
    kind: ReplicaKind,
    counts: Vec<usize>,
    totals: &'a mut [usize],
    /// Whether to move only what is moving anyway.
    only_free: bool,
}

impl<'a> Seats<'a> {
    fn new(
        nodes: &'a [Node],
        space: &'a mut Layout,
        before: &'a Layout,
        kind: ReplicaKind,
        totals: &'a mut [usize],
    ) -> Self {
        let seats =
            space.partitions.iter().flat_map(|partition| &partition.seats).filter(|seat| seat.kind == kind);
        let counts = tally(nodes, seats.map(|seat| seat.node));
        Self { nodes, space, before, kind, counts, totals, only_free: true }
    }

    fn wanted(&self) -> usize {
        match self.kind {
            ReplicaKind::Data => self.space.backups.copies(),
            ReplicaKind::Witness => self.space.backups.witnesses(),
        }
    }

    fn seats(&self, partition: usize) -> impl Iterator<Item = &Seat> {
        self.space.partitions[partition].seats.iter().filter(|seat| seat.kind == self.kind)
    }

    /// How many of the partition's replicas, leaving out the one on `except`, share a zone with `node`: first
    /// of any kind, since those make the quorum, and then those with data.
    fn crowding(&self, partition: usize, node: NodeIndex, except: Option<NodeIndex>) -> (usize, usize) {
        let Some(zone) = self.nodes[node.0].zone else { return (0, 0) };
        let seats = self.space.partitions[partition].seats.iter();
        let near =
            seats.filter(|seat| Some(seat.node) != except && self.nodes[seat.node.0].zone == Some(zone));
        let with_data = |seat: &&Seat| seat.kind == ReplicaKind::Data && self.kind == ReplicaKind::Data;
        (near.clone().count(), near.filter(with_data).count())
    }

    fn is_vacant(&self, partition: usize, node: NodeIndex) -> bool {
        self.nodes[node.0].usage == Use::Accepts
            && self.space.partitions[partition].seats.iter().all(|seat| seat.node != node)
    }

    fn best_vacancy(&self, partition: usize, except: Option<NodeIndex>) -> Option<NodeIndex> {
        let vacant = (0..self.nodes.len()).map(NodeIndex).filter(|node| self.is_vacant(partition, *node));
        vacant.min_by_key(|node| {
            (self.crowding(partition, *node, except), self.counts[node.0], self.totals[node.0])
        })
    }

    fn reseat(&mut self, partition: usize, from: Option<NodeIndex>, to: Option<NodeIndex>) {
        let seats = &mut self.space.partitions[partition].seats;
        if let Some(from) = from {
            seats.retain(|seat| (seat.node, seat.kind) != (from, self.kind));
            self.counts[from.0] -= 1;
            self.totals[from.0] -= 1;
        }
        if let Some(node) = to {
            seats.push(Seat { node, kind: self.kind, pinned: false });
            self.counts[node.0] += 1;
            self.totals[node.0] += 1;
        }
    }

    /// Removes the seats beyond the wanted number, the least useful first.
    fn shed(&mut self) {
        for partition in 0..self.space.partitions.len() {
            while self.seats(partition).count() > self.wanted() {
                let uselessness = |seat: &&Seat| {
                    let node = seat.node;
                    let usage = self.nodes[seat.node.0].usage;
                    let crowding = self.crowding(partition, node, Some(node));
                    (
                        usage == Use::Evicts,
                        usage == Use::Keeps,
                        crowding,
                        self.counts[node.0],
                        self.totals[node.0],
                    )
                };
                let node = self.seats(partition).max_by_key(uselessness).map(|seat| seat.node);
                self.reseat(partition, node, None);
            }
        }
    }

    /// Adds the missing seats, and moves those that must go or that crowd a zone.
    fn fill(&mut self) {
        for partition in 0..self.space.partitions.len() {
            for Seat { node, pinned, .. } in self.seats(partition).copied().collect::<Vec<_>>() {
                let usage = self.nodes[node.0].usage;
                let crowding = self.crowding(partition, node, Some(node));
                let may_spread = self.space.balance && usage == Use::Accepts && !pinned && crowding > (0, 0);
                if (usage == Use::Evicts || may_spread)
                    && let Some(to) = self.best_vacancy(partition, Some(node))
                    && (usage == Use::Evicts || self.crowding(partition, to, Some(node)) < crowding)
                {
                    self.reseat(partition, Some(node), Some(to));
                }
            }
            while self.seats(partition).count() < self.wanted() {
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
        let was_there = |partition: usize, seat: &Seat| {
            self.before.partitions[partition]
                .seats
                .iter()
                .any(|old| (old.node, old.kind) == (seat.node, seat.kind))
        };
        let all = (0..self.space.partitions.len())
            .flat_map(|partition| self.seats(partition).map(move |seat| (partition, seat)));
        let mut movable: Vec<_> = all
            .filter(|(partition, seat)| !(seat.pinned || self.only_free && was_there(*partition, seat)))
            .collect();
        // Backups go before primaries, and the seats that are moving anyway before both.
        let leads =
            |partition: usize, seat: &Seat| self.space.partitions[partition].primary == Some(seat.node);
        movable.sort_by_key(|(partition, seat)| (was_there(*partition, seat), leads(*partition, seat)));
        movable.into_iter().map(|(partition, seat)| (partition, seat.node)).collect()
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
    partitions: &'a mut [Seating],
    counts: Vec<usize>,
    totals: &'a mut [usize],
}

impl<'a> Primaries<'a> {
    fn new(nodes: &'a [Node], space: &'a mut Layout, totals: &'a mut [usize]) -> Self {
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

fn data_nodes(partition: &Seating) -> impl Iterator<Item = NodeIndex> {
    partition.seats.iter().filter(|seat| seat.kind == ReplicaKind::Data).map(|seat| seat.node)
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

fn choose_primaries(nodes: &[Node], spaces: &mut [Layout]) {
    // A node that is down for a moment keeps its share, so that a restart changes no metadata.
    let leading = |node: &Node| Node {
        usage: if node.usage == Use::Keeps { Use::Accepts } else { node.usage },
        ..*node
    };
    let nodes: Vec<Node> = nodes.iter().map(leading).collect();
    let evicts = |node: NodeIndex| nodes[node.0].usage == Use::Evicts;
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
