use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn nodes(count: usize, zones: usize) -> Vec<Node> {
    (0..count)
        .map(|index| Node {
            eligibility: Eligibility::Accepts,
            zone: (zones > 0).then(|| Zone(index % zones)),
        })
        .collect()
}

fn fresh(partitions: usize, backups: u64) -> SpaceLayout {
    SpaceLayout {
        backups: backups.try_into().unwrap(),
        balance: true,
        partitions: vec![PartitionLayout::default(); partitions],
    }
}

fn data_counts(nodes: &[Node], spaces: &[SpaceLayout]) -> Vec<usize> {
    count_per_node(nodes, spaces.iter().flat_map(|space| &space.partitions).flat_map(data_nodes))
}

fn leader_counts(nodes: &[Node], spaces: &[SpaceLayout]) -> Vec<usize> {
    count_per_node(
        nodes,
        spaces.iter().flat_map(|space| &space.partitions).map(|partition| partition.leader.unwrap()),
    )
}

fn spread(nodes: &[Node], counts: &[usize]) -> usize {
    let accepting = || {
        counts
            .iter()
            .zip(nodes)
            .filter(|(_, node)| node.eligibility == Eligibility::Accepts)
            .map(|(count, _)| *count)
    };
    accepting().max().unwrap() - accepting().min().unwrap()
}

fn moves(before: &SpaceLayout, after: &SpaceLayout) -> usize {
    let new = |(before, after): (&PartitionLayout, &PartitionLayout)| {
        data_nodes(after).filter(|node| data_nodes(before).all(|old| old != *node)).count()
    };
    before.partitions.iter().zip(&after.partitions).map(new).sum()
}

fn assert_sound(nodes: &[Node], space: &SpaceLayout) {
    for partition in &space.partitions {
        let distinct: BTreeSet<_> = partition.slots.iter().map(|slot| slot.node).collect();
        assert_eq!(
            (distinct.len(), partition.slots.len()),
            (space.backups.nodes_needed(), space.backups.nodes_needed())
        );
        assert_eq!(data_nodes(partition).count(), space.backups.copies());
        assert!(data_nodes(partition).any(|node| Some(node) == partition.leader));
        assert!(distinct.iter().all(|node| nodes[node.0].eligibility != Eligibility::Evicts));
    }
}

fn assert_even(nodes: &[Node], spaces: &[SpaceLayout]) {
    for space in spaces {
        assert_sound(nodes, space);
        let alone = std::slice::from_ref(space);
        assert!(spread(nodes, &data_counts(nodes, alone)) <= 1, "{space:?}");
        assert!(spread(nodes, &leader_counts(nodes, alone)) <= 1, "{space:?}");
    }
    assert_eq!(place(nodes, spaces), spaces, "a placement is final");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

    #[test]
    fn new_spaces_are_even_each_and_together(count in 5..12usize, shapes in prop::collection::vec((1..24usize, 0..5u64), 1..5)) {
        let nodes = nodes(count, 0);
        let mut spaces = Vec::new();
        for (partitions, backups) in shapes {
            spaces.iter_mut().for_each(|space: &mut SpaceLayout| space.balance = false);
            spaces.push(fresh(partitions, backups));
            spaces = place(&nodes, &spaces);
        }
        assert_even(&nodes, &spaces);
        prop_assert!(spread(&nodes, &data_counts(&nodes, &spaces)) <= 1);
    }

    #[test]
    fn new_nodes_get_their_share_by_the_fewest_moves(count in 5..10usize, added in 1..4usize, partitions in 1..40usize, backups in 0..5u64) {
        let before = place(&nodes(count, 0), &[fresh(partitions, backups)]);
        let nodes = nodes(count + added, 0);
        let after = place(&nodes, &before);
        assert_even(&nodes, &after);
        let total = partitions * (backups as usize + 1);
        let mut held = data_counts(&nodes, &before);
        held.sort_by(|a, b| b.cmp(a));
        let share = |rank: usize| total / nodes.len() + usize::from(rank < total % nodes.len());
        let fewest: usize = held.iter().enumerate().map(|(rank, held)| held.saturating_sub(share(rank))).sum();
        prop_assert_eq!(moves(&before[0], &after[0]), fewest);
    }

    #[test]
    fn an_evicted_node_is_emptied_and_nothing_else_moves(count in 6..10usize, partitions in 1..40usize, backups in 0..5u64) {
        let mut nodes = nodes(count, 0);
        let mut before = place(&nodes, &[fresh(partitions, backups)]);
        nodes[0].eligibility = Eligibility::Evicts;
        assert_even(&nodes, &place(&nodes, &before));
        before[0].balance = false;
        let after = place(&nodes, &before);
        assert_sound(&nodes, &after[0]);
        prop_assert_eq!(moves(&before[0], &after[0]), data_counts(&nodes, &before)[0]);
    }

    #[test]
    fn replicas_are_spread_over_zones(zones in 2..5usize, per_zone in 3..5usize, partitions in 1..30usize, backups in 0..5u64, late in any::<bool>()) {
        let count = zones * per_zone;
        let start = if late { place(&nodes(count, 0), &[fresh(partitions, backups)]) } else { vec![fresh(partitions, backups)] };
        let nodes = nodes(count, zones);
        let spaces = place(&nodes, &start);
        assert_sound(&nodes, &spaces[0]);
        prop_assert!(spread(&nodes, &data_counts(&nodes, &spaces)) <= 1);
        for partition in &spaces[0].partitions {
            let in_zone = |zone| partition.slots.iter().filter(|slot| slot.node.0 % zones == zone).count();
            prop_assert!((0..zones).map(in_zone).max().unwrap() - (0..zones).map(in_zone).min().unwrap() <= 1, "{:?}", partition);
        }
    }

    #[test]
    fn backups_can_be_raised_and_lowered(count in 5..9usize, partitions in 1..20usize, from in 0..5u64, to in 0..5u64) {
        let nodes = nodes(count, 0);
        let mut spaces = place(&nodes, &[fresh(partitions, from)]);
        spaces[0].backups = to.try_into().unwrap();
        assert_even(&nodes, &place(&nodes, &spaces));
    }
}

#[test]
fn a_node_that_joins_a_zone_is_the_only_one_to_get_replicas() {
    let before = place(&nodes(60, 4), &vec![fresh(60, 2); 10]);
    let nodes = nodes(61, 4);
    let after = place(&nodes, &before);
    let counts = data_counts(&nodes, &after);
    assert_eq!((counts[60], spread(&nodes, &counts)), (29, 1));
    assert_eq!(before.iter().zip(&after).map(|(before, after)| moves(before, after)).sum::<usize>(), 29);
}

#[test]
fn small_spaces_spread_to_new_nodes_too() {
    let before = place(&nodes(1, 0), &vec![fresh(1, 0); 9]);
    let nodes = nodes(3, 0);
    assert_eq!(data_counts(&nodes, &place(&nodes, &before)), [3, 3, 3]);
}

#[test]
fn a_replica_stays_when_it_is_pinned_or_its_node_is_expected_back_or_no_other_has_room() {
    let mut nodes = nodes(3, 0);
    let before = place(&nodes, &[fresh(4, 2)]);
    for eligibility in [Eligibility::Keeps, Eligibility::Evicts] {
        nodes[0].eligibility = eligibility;
        assert_eq!(moves(&before[0], &place(&nodes, &before)[0]), 0);
    }
    let mut pinned = place(&self::nodes(1, 0), &[fresh(4, 0)]);
    pinned[0].partitions.iter_mut().for_each(|partition| partition.slots[0].pinned = true);
    assert_eq!(place(&self::nodes(2, 0), &pinned), pinned);
}
