//! Shows the time and size of placement plans for 1,000 nodes with 10,000 partitions.
//!
//! `cargo run --release --example placement_at_scale`

use std::time::Instant;

use tiergrid_api::Backups;
use tiergrid_cluster::coordinator::placement::{
    Eligibility, Node, PartitionLayout, SpaceLayout, Zone, place,
};

const NODES: usize = 1000;
const SPACES: usize = 10;
const PARTITIONS: usize = 1000;

fn plan(what: &str, nodes: &[Node], before: &[SpaceLayout]) -> Vec<SpaceLayout> {
    let started = Instant::now();
    let after = place(nodes, before);
    let time = started.elapsed();
    let mut moves = 0;
    let mut held = vec![0_usize; nodes.len()];
    for (old, new) in
        before.iter().zip(&after).flat_map(|(old, new)| old.partitions.iter().zip(&new.partitions))
    {
        for slot in &new.slots {
            held[slot.node.0] += 1;
            moves += usize::from(old.slots.iter().all(|old| old.node != slot.node));
        }
    }
    let in_use = || {
        held.iter()
            .zip(nodes)
            .filter(|(_, node)| node.eligibility == Eligibility::Accepts)
            .map(|(held, _)| *held)
    };
    let least = in_use().min().unwrap_or(0);
    let most = in_use().max().unwrap_or(0);
    println!(
        "{what:<22} {:>7.0} ms {moves:>7} replicas placed, {least} to {most} a node",
        time.as_secs_f64() * 1e3
    );
    after
}

fn main() {
    let node = |index: usize| Node { eligibility: Eligibility::Accepts, zone: Some(Zone(index % 4)) };
    let nodes = |count| (0..count).map(node).collect::<Vec<_>>();
    let space = SpaceLayout {
        backups: Backups::default_for(NODES),
        balance: true,
        partitions: vec![PartitionLayout::default(); PARTITIONS],
    };
    let placed = plan("from nothing", &nodes(NODES), &vec![space; SPACES]);
    plan("nothing has changed", &nodes(NODES), &placed);
    plan("one node joins", &nodes(NODES + 1), &placed);
    plan("100 nodes join", &nodes(NODES + 100), &placed);
    let mut draining = nodes(NODES);
    draining[0].eligibility = Eligibility::Evicts;
    plan("one node drains", &draining, &placed);
}
