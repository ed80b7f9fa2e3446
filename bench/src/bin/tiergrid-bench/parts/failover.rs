//! How Tiergrid's elections behave: that load causes none, and how long those after a crash or a pause take.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use rustix::process::Signal;
use tiergrid_api::{PartitionCount, PartitionView, headers};

use crate::options::Options;
use crate::processes::retry;
use crate::report::{Report, median};
use crate::systems::System;
use crate::systems::tiergrid::{ClusterSpec, SPACE, Tiergrid, node_name};

const NODES: usize = ClusterSpec::THREE.nodes;
const SPINNERS_PER_CORE: usize = 2;

/// Threads that use all the processor time they get, until this is dropped.
struct Spinners(Arc<AtomicBool>);

impl Spinners {
    fn start(count: usize) -> Self {
        let spinning = Arc::new(AtomicBool::new(true));
        for spinning in std::iter::repeat_n(spinning.clone(), count) {
            std::thread::spawn(move || {
                while spinning.load(Ordering::Relaxed) {
                    std::hint::spin_loop();
                }
            });
        }
        Self(spinning)
    }
}

impl Drop for Spinners {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let mut grid = Tiergrid::start(options, ClusterSpec::THREE, options.writes()).await?;
    let sentences = [
        count_elections(&grid, options).await?,
        time_failovers(&mut grid, Fault::Kill, options).await?,
        time_failovers(&mut grid, Fault::Pause, options).await?,
    ];
    report.note("Elections", sentences.join("\n"));
    Ok(())
}

async fn count_elections(grid: &Tiergrid, options: &Options) -> Result<String> {
    let terms = |partitions: Vec<PartitionView>| -> u64 {
        partitions
            .iter()
            .filter_map(|partition| partition.replicas.iter().map(|replica| replica.term).max())
            .sum()
    };
    let before = terms(grid.wait_balanced().await?);
    let threads = std::thread::available_parallelism().map_or(1, NonZeroUsize::get) * SPINNERS_PER_CORE;
    let spinners = Spinners::start(threads);
    let duration = Duration::from(options.duration) * 2;
    let (writes, reads) =
        tokio::try_join!(grid.drive(options.writes(), duration), grid.drive(options.reads(), duration))?;
    drop(spinners);
    Ok(format!(
        "Elections in {duration:?} of {:.0} writes and {:.0} reads a second beside {threads} spinning threads: {}.",
        writes.per_second,
        reads.per_second,
        terms(grid.wait_balanced().await?) - before
    ))
}

#[derive(Clone, Copy)]
enum Fault {
    Kill,
    Pause,
}

/// Strikes each node in turn, and times until every partition that it was primary of has taken a write.
async fn time_failovers(grid: &mut Tiergrid, fault: Fault, options: &Options) -> Result<String> {
    let mut times = Vec::new();
    for victim in (0..NODES).cycle().take(options.kills.get()) {
        // A node that has just started refuses to vote for a moment, which is not what is measured here.
        grid.drive(options.writes(), Duration::from_secs(1)).await?;
        let partitions = grid.wait_balanced().await?;
        let count = PartitionCount::try_from(partitions.len() as u64)?;
        let led = partitions
            .iter()
            .filter(|p| p.primary().is_some_and(|primary| primary.node.as_str() == node_name(victim)));
        let ids = led.filter_map(|p| (0_u32..).find(|id| count.partition_of_text(&id.to_string()) == p.id));

        let struck = Instant::now();
        match fault {
            Fault::Kill => grid.nodes[victim].server.kill()?,
            Fault::Pause => grid.nodes[victim].server.signal(Signal::STOP)?,
        }
        let write = async |id: u32| {
            let partition = count.partition_of_text(&id.to_string());
            let url = format!("{}{SPACE}/types/probe/entries/{id}", grid.urls[(victim + 1) % NODES]);
            // With a key, as the client crate sends it, a write that a paused primary holds can go to its successor.
            let key = format!("p{partition}:{:016x}", rand::random::<u64>());
            let request = || grid.http.put(&url).header(headers::IDEMPOTENCY_KEY, &key).body("{}");
            retry("a write", async || Ok(request().send().await?.error_for_status()?)).await
        };
        try_join_all(ids.map(write)).await?;
        times.push(struck.elapsed().as_secs_f64());
        match fault {
            Fault::Kill => grid.nodes[victim].server.restart()?,
            Fault::Pause => grid.nodes[victim].server.signal(Signal::CONT)?,
        }
        grid.wait_balanced().await?;
    }
    let worst = times.iter().copied().fold(0.0, f64::max);
    let kills = options.kills;
    let median = median(times);
    let faults = match fault {
        Fault::Kill => "kills",
        Fault::Pause => "pauses",
    };
    Ok(format!(
        "Writes resumed after {kills} {faults} of a primary: median {median:.2} s, worst {worst:.2} s."
    ))
}
