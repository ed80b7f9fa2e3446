//! Who votes in the metadata group. Every other node follows it as a learner.

use std::collections::BTreeSet;

use crate::coordinator::metadata::Metadata;
use crate::replication::{DesiredMembership, ReplicaKind};
use crate::{NodeId, ReplicaId};

/// How many voters the group should have. Two survive no more failures than one, nor four than three.
pub(crate) fn wanted(metadata: &Metadata) -> usize {
    match (metadata.active_nodes().count(), metadata.nodes.len()) {
        (5.., _) => 5,
        (_, 3..) => 3,
        _ => 1,
    }
}

/// The group's next membership. `fit` says whether a node may stay a voter, and `caught_up` whether it could
/// become one now. A voter is removed only in favour of a node that is caught up, or to get the wanted
/// number.
pub(crate) fn next_membership(
    metadata: &Metadata,
    current: &BTreeSet<ReplicaId>,
    fit: impl Fn(NodeId) -> bool,
    caught_up: impl Fn(NodeId) -> bool,
) -> DesiredMembership {
    let votes = |node: NodeId| current.contains(&node.metadata_replica());
    let known = metadata.nodes.keys().copied().chain(current.iter().map(|voter| voter.metadata_node()));
    let mut candidates: BTreeSet<NodeId> = known.filter(|node| votes(*node) || caught_up(*node)).collect();
    let odd = (candidates.len().max(1) - 1) | 1;
    let count = wanted(metadata).min(odd).min(candidates.len());
    let zone = |node: &NodeId| metadata.nodes.get(node).and_then(|node| node.zone.as_ref());
    let mut chosen: Vec<NodeId> = Vec::new();
    while chosen.len() < count {
        let neighbours = |node: &NodeId| {
            chosen.iter().filter(|other| zone(node).is_some() && zone(other) == zone(node)).count()
        };
        let rank = |node: &&NodeId| {
            let usable = metadata.nodes.contains_key(node) && fit(**node);
            (!usable, metadata.draining.contains(node), neighbours(node), !votes(**node), !caught_up(**node))
        };
        let best = *candidates.iter().min_by_key(rank).expect("there are enough candidates");
        candidates.remove(&best);
        chosen.push(best);
    }
    let members = metadata
        .nodes
        .keys()
        .chain(&chosen)
        .map(|node| (node.metadata_replica(), ReplicaKind::Data))
        .collect();
    DesiredMembership {
        revision: metadata.revision,
        members,
        voters: chosen.iter().map(|node| node.metadata_replica()).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coordinator::metadata::NodeInfo;

    /// One letter a node: `v` votes, `l` is a caught-up learner, `b` is a learner that is behind, `x` votes but
    /// has been down too long, `d` votes and is draining. Returns the indexes of the next voters.
    fn next_voters(nodes: &str) -> Vec<u64> {
        let letter = |node: NodeId| nodes.as_bytes()[node.get() as usize];
        let mut metadata = Metadata::default();
        for id in (0..nodes.len() as u64).map(NodeId::from) {
            let name = format!("n{}", id.get()).parse().unwrap();
            metadata.nodes.insert(
                id,
                NodeInfo { id, name, url: "".into(), peer: "".into(), zone: None, data: "".into() },
            );
            metadata.draining.extend((letter(id) == b'd').then_some(id));
        }
        let current =
            metadata.nodes.keys().filter(|id| b"vxd".contains(&letter(**id))).map(|id| id.metadata_replica());
        let next = next_membership(
            &metadata,
            &current.collect(),
            |id| letter(id) != b'x',
            |id| b"vld".contains(&letter(id)),
        );
        assert_eq!(next.members.len(), nodes.len());
        next.voters.iter().map(|voter| voter.get()).collect()
    }

    #[test]
    fn the_group_keeps_one_three_or_five_voters() {
        for (nodes, expected) in [
            ("vl", &[0][..]),
            ("vlb", &[0]),
            ("vll", &[0, 1, 2]),
            ("lvvv", &[1, 2, 3]),
            ("vvvlb", &[0, 1, 2]),
            ("vvvll", &[0, 1, 2, 3, 4]),
            ("xvv", &[0, 1, 2]),
            ("xvvl", &[1, 2, 3]),
            ("dvvl", &[1, 2, 3]),
            ("dvdvv", &[1, 3, 4]),
            ("xvvvv", &[0, 1, 2, 3, 4]),
        ] {
            assert_eq!(next_voters(nodes), expected, "{nodes}");
        }
    }
}
