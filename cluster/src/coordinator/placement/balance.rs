//! Evening out the load of nodes by chains of moves.
//!
//! When no piece can go straight from a full node to an empty one, a chain may still do it: each node along
//! the way gives one piece and gets another. A breadth-first search finds the shortest. Every chain makes the
//! loads strictly more even, so the search ends.

use std::collections::{BTreeSet, VecDeque};

use super::{Eligibility, Node, NodeIndex};

/// What is to be even.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// The pieces of this space.
    Space,
    /// Also those of all spaces, as far as this space stays as even as it is.
    Cluster,
}

/// How many items a node has. Loads are ordered by `in_space` first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Load {
    pub in_space: usize,
    pub in_cluster: usize,
}

/// One space's replicas or primaries. A piece is named by its partition and its node.
pub(super) trait Balanceable {
    fn nodes(&self) -> &[Node];
    fn load(&self, node: NodeIndex) -> Load;
    /// The pieces that may move, those that are cheapest to move first.
    fn movable(&self) -> Vec<(usize, NodeIndex)>;
    fn can_move(&self, partition: usize, from: NodeIndex, to: NodeIndex) -> bool;
    fn shift(&mut self, partition: usize, from: NodeIndex, to: NodeIndex);
}

#[derive(Clone, Copy)]
struct Hop {
    partition: usize,
    from: NodeIndex,
    to: NodeIndex,
}

fn improves(scope: Scope, donor: Load, receiver: Load) -> bool {
    receiver.in_space + 2 <= donor.in_space
        || scope == Scope::Cluster
            && receiver.in_space + 1 == donor.in_space
            && receiver.in_cluster + 2 <= donor.in_cluster
}

/// Says whether anything moved.
pub(super) fn balance(items: &mut impl Balanceable, scope: Scope) -> bool {
    let mut moved = false;
    while sweep(items, scope) {
        moved = true;
    }
    moved
}

/// Moves pieces, always from one of the fullest nodes that have a chain.
fn sweep(items: &mut impl Balanceable, scope: Scope) -> bool {
    let mut held = vec![Vec::new(); items.nodes().len()];
    items.movable().into_iter().for_each(|(partition, node)| held[node.0].push(partition));
    let accepting = (0..held.len())
        .map(NodeIndex)
        .filter(|node| items.nodes()[node.0].eligibility == Eligibility::Accepts);
    // A node that a failed search reached has no chain to anything emptier, so it is left out from then on.
    let mut open: BTreeSet<_> = accepting.map(|node| (items.load(node), node)).collect();
    let mut moved = false;
    while let (Some(&(least, _)), Some(&(most, _))) = (open.first(), open.last())
        && improves(scope, most, least)
    {
        let mut by_load: Vec<NodeIndex> = open.iter().map(|(_, node)| *node).collect();
        let donors = by_load.split_off(by_load.partition_point(|node| items.load(*node) < most));
        match search(items, scope, &held, donors, by_load) {
            Err(reached) => {
                for node in reached {
                    open.remove(&(items.load(node), node));
                }
            }
            Ok(chain) => {
                for Hop { partition, from, to } in chain {
                    open.retain(|(_, node)| *node != from && *node != to);
                    items.shift(partition, from, to);
                    held[from.0].retain(|other| *other != partition);
                    held[to.0].insert(0, partition);
                    open.extend([from, to].map(|node| (items.load(node), node)));
                }
                moved = true;
            }
        }
    }
    moved
}

/// The shortest chain from one of the `donors`, which are equally full, to a node that is better off for it. Or else
/// all the nodes that they reach.
fn search(
    items: &impl Balanceable,
    scope: Scope,
    held: &[Vec<usize>],
    donors: Vec<NodeIndex>,
    mut unreached: Vec<NodeIndex>,
) -> Result<Vec<Hop>, Vec<NodeIndex>> {
    let mut queue: VecDeque<(_, Vec<Hop>)> = donors.iter().rev().map(|donor| (*donor, Vec::new())).collect();
    let most = items.load(donors[0]);
    let mut reached = donors;
    while let Some((from, chain)) = queue.pop_front() {
        // Two hops of one partition could each be allowed and together crowd a zone.
        let spare: Vec<usize> =
            held[from.0].iter().copied().filter(|p| chain.iter().all(|hop| hop.partition != *p)).collect();
        let mut still_unreached = Vec::new();
        for to in unreached {
            let Some(&partition) = spare.iter().find(|partition| items.can_move(**partition, from, to))
            else {
                still_unreached.push(to);
                continue;
            };
            let longer = [&chain[..], &[Hop { partition, from, to }]].concat();
            if improves(scope, most, items.load(to)) {
                return Ok(longer);
            }
            reached.push(to);
            queue.push_back((to, longer));
        }
        unreached = still_unreached;
    }
    Err(reached)
}
