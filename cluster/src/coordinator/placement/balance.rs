//! Balances the load of nodes by chains of moves.
//!
//! When no item can go straight from a full node to an empty one, a chain may still do it: each node along
//! the way gives one item and gets another. A breadth-first search finds the shortest chain. Every chain
//! makes the loads strictly more even, so balancing ends.

use std::collections::{BTreeSet, VecDeque};

use super::{Eligibility, Node, NodeIndex};

/// Which load is balanced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// That of this space.
    Space,
    /// Also that of all spaces together, as long as this space stays as balanced as it is.
    Cluster,
}

/// How many items a node has. Loads are ordered by `in_space` first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Load {
    pub in_space: usize,
    pub in_cluster: usize,
}

/// The items to balance: one space's replicas, or its leaders. An item is identified by its partition and its
/// node.
pub(super) trait Balanceable {
    fn nodes(&self) -> &[Node];
    fn load(&self, node: NodeIndex) -> Load;
    /// The items that may move, the cheapest first.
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

/// Moves items until no chain improves the balance. Returns whether anything moved.
pub(super) fn balance(items: &mut impl Balanceable, scope: Scope) -> bool {
    let mut moved = false;
    while sweep(items, scope) {
        moved = true;
    }
    moved
}

/// Moves items, always from one of the fullest nodes that have a chain. Returns whether anything moved.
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

/// The shortest chain that improves the balance, starting at one of the equally loaded `donors`. If there is
/// none, the error lists the nodes that the search reached.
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
