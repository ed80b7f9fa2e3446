//! Shows the time and size of placement plans for 1,000 nodes with 10,000 partitions.

use std::time::Instant;

use tiergrid_api::Backups;
use tiergrid_cluster::coordinator::placement::{
    Eligibility, Node, PartitionLayout, SpaceLayout, Zone, place,
};

use crate::options::Options;
use crate::report::Report;

const NODES: usize = 1000;
const SPACES: usize = 10;
const PARTITIONS: usize = 1000;

fn plan(what: &str, nodes: &[Node], before: &[SpaceLayout], report: &mut Report) -> Vec<SpaceLayout> {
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
    let ms = time.as_secs_f64() * 1e3;
    report.line(
        "Placement",
        format!("{what:<22} {ms:>7.0} ms {moves:>7} replicas placed, {least} to {most} a node"),
    );
    after
}

pub fn run(options: &Options, report: &mut Report) {
    let count = options.scaled(NODES);
    let node = |index: usize| Node { eligibility: Eligibility::Accepts, zone: Some(Zone(index % 4)) };
    let nodes = |count| (0..count).map(node).collect::<Vec<_>>();
    let space = SpaceLayout {
        backups: Backups::default_for(count),
        balance: true,
        partitions: vec![PartitionLayout::default(); options.scaled(PARTITIONS)],
    };
    let placed = plan("from nothing", &nodes(count), &vec![space; SPACES], report);
    plan("nothing has changed", &nodes(count), &placed, report);
    plan("one node joins", &nodes(count + 1), &placed, report);
    plan("100 nodes join", &nodes(count + 100), &placed, report);
    let mut draining = nodes(count);
    draining[0].eligibility = Eligibility::Evicts;
    plan("one node drains", &draining, &placed, report);
}
