//! Choosing leaders.

use super::balance::{Aim, Pieces, level};
use super::{Eligibility, Node, NodeIndex, PartitionLayout, SpaceLayout, data_nodes, tally};

pub(super) fn choose_primaries(nodes: &[Node], spaces: &mut [SpaceLayout]) {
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
