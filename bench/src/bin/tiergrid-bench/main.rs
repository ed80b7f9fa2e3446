//! Tiergrid's benchmarks, on loopback: one system at a time, and beside its peers where it has any.
//!
//! Each of the [`parts`] starts its servers, measures them and adds to the [`report`]. A row of the comparison is a
//! [`Benchmark`](benchmark::Benchmark), which each [`System`](systems::System) runs in turn. All systems get the
//! library's workload and loop, and a driver that is as light as can be, since it shares the processors with them.

mod benchmark;
mod data;
mod http_client;
mod load;
mod node;
mod options;
mod parts;
mod processes;
mod report;
mod systems;

use anyhow::{Result, anyhow};
use clap::{Parser, ValueEnum};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::options::{Options, Part, Side};
use crate::report::Report;

/// The servers inherit this limit.
const OPEN_FILES: u64 = 1 << 16;

fn raise_open_files_limit() -> Result<()> {
    // `None` is no limit.
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.map(|soft| soft.max(OPEN_FILES.min(limit.maximum.unwrap_or(u64::MAX))));
    Ok(setrlimit(Resource::Nofile, limit)?)
}

async fn run_part(part: Part, options: &Options, report: &mut Report) -> Result<()> {
    match part {
        Part::Etcd => parts::peers::beside_etcd(options, report).await?,
        Part::Redis => parts::peers::beside_redis(options, report).await?,
        Part::Batches => parts::peers::batches(options, report).await?,
        // One load of the data serves both.
        Part::Tiers if options.wants(Part::Container) => {}
        Part::Tiers | Part::Container => parts::tiers::run(options, report).await?,
        Part::Flights => parts::flights::run(options, report).await?,
        Part::Idle => parts::idle::run(options, report).await?,
        Part::Overwrites => parts::overwrites::run(options, report).await?,
        Part::Scaling => parts::scaling::run(options, report).await?,
        Part::Failover => parts::failover::run(options, report).await?,
        Part::Moves => parts::moves::run(options, report).await?,
        Part::Placement => parts::placement::run(options, report),
        Part::HandOvers => parts::hand_overs::run(options, report).await?,
        Part::MemoryBudget => parts::memory_budget::run(options, report).await?,
        Part::LargeData => parts::large_data::run(options, report).await?,
        Part::MemoryFragmentation => parts::off_heap::fragmentation(options, report).await?,
        Part::MemoryOverhead => parts::off_heap::overhead(options, report).await?,
        Part::Storage => parts::storage::run(options, report).await?,
        Part::IndexedQuery => parts::indexed_query::run(options, report).await?,
        Part::Queue => parts::queue::run(options, report).await?,
    }
    Ok(())
}

async fn run_parts(options: &Options, report: &mut Report) -> Result<()> {
    for &part in Part::value_variants().iter().filter(|part| options.wants(**part)) {
        run_part(part, options, report).await?;
        if let Some(baseline) = options.of_build(Side::Peer).filter(|_| !part.is_comparison()) {
            let mut own = Report::default();
            run_part(part, &baseline, &mut own).await?;
            report.add_notes_of_baseline(own);
        }
    }
    Ok(())
}

/// Every load generator has one thread, as `tiergrid bench` has by default.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    options.check()?;
    let mut report = Report::default();
    let mut terminate = signal(SignalKind::terminate())?;
    raise_open_files_limit()?;
    std::fs::create_dir_all(&options.output)?;
    // Dropping the future kills the servers and removes their data.
    let outcome = tokio::select! {
        outcome = run_parts(&options, &mut report) => outcome,
        _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow!("terminated")),
    };
    if let Err(error) = &outcome {
        report.note("Incomplete", format!("The run ended early: {error:#}"));
    }
    report.write(&options)?;
    outcome
}
