//! Chooses each partition's preferred leader among its data replicas, so that the nodes lead equally many.

use super::balance::{Balanceable, Load, Scope, balance};
use super::{Eligibility, Node, NodeIndex, PartitionLayout, SpaceLayout, count_per_node, data_nodes};

pub(super) fn choose_leaders(nodes: &[Node], spaces: &mut [SpaceLayout]) {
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
        partition.leader = partition
            .leader
            .filter(|leader| !evicts(*leader) && data_nodes(partition).any(|node| node == *leader));
    }
    let mut totals = count_per_node(
        &nodes,
        spaces.iter().flat_map(|space| &space.partitions).filter_map(|partition| partition.leader),
    );
    for space in spaces.iter_mut() {
        let mut leaders = LeaderPlacer::new(&nodes, space, &mut totals);
        for index in 0..leaders.partitions.len() {
            let partition = &leaders.partitions[index];
            if let (None, Some(node)) = (
                partition.leader,
                data_nodes(partition).min_by_key(|node| (evicts(*node), leaders.load(*node))),
            ) {
                leaders.assign(index, node);
            }
        }
        balance(&mut leaders, Scope::Space);
    }
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for space in spaces.iter_mut() {
            changed |= balance(&mut LeaderPlacer::new(&nodes, space, &mut totals), Scope::Cluster);
        }
    }
}

/// Places one space's leaders.
struct LeaderPlacer<'a> {
    nodes: &'a [Node],
    partitions: &'a mut [PartitionLayout],
    counts: Vec<usize>,
    totals: &'a mut [usize],
}

impl<'a> LeaderPlacer<'a> {
    fn new(nodes: &'a [Node], space: &'a mut SpaceLayout, totals: &'a mut [usize]) -> Self {
        let counts = count_per_node(nodes, space.partitions.iter().filter_map(|partition| partition.leader));
        Self { nodes, partitions: &mut space.partitions, counts, totals }
    }

    fn assign(&mut self, partition: usize, to: NodeIndex) {
        if let Some(from) = self.partitions[partition].leader.replace(to) {
            self.counts[from.0] -= 1;
            self.totals[from.0] -= 1;
        }
        self.counts[to.0] += 1;
        self.totals[to.0] += 1;
    }
}

impl Balanceable for LeaderPlacer<'_> {
    fn nodes(&self) -> &[Node] {
        self.nodes
    }

    fn load(&self, node: NodeIndex) -> Load {
        Load { in_space: self.counts[node.0], in_cluster: self.totals[node.0] }
    }

    fn movable(&self) -> Vec<(usize, NodeIndex)> {
        self.partitions
            .iter()
            .enumerate()
            .filter_map(|(index, partition)| Some((index, partition.leader?)))
            .collect()
    }

    fn can_move(&self, partition: usize, _: NodeIndex, to: NodeIndex) -> bool {
        data_nodes(&self.partitions[partition]).any(|node| node == to)
    }

    fn shift(&mut self, partition: usize, _: NodeIndex, to: NodeIndex) {
        self.assign(partition, to);
    }
}
