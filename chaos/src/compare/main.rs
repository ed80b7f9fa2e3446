//! Benchmarks Tiergrid beside its peers: three nodes of each on loopback, one system at a time, in rounds.
//!
//! A peer is a [`System`], and a row is a [`Load`]. Each system gets a load generator that is as light as can be,
//! since it shares the processors with the servers.

mod etcd;
mod grid;
#[path = "../plain.rs"]
mod plain;
mod processes;
mod resilience;
mod table;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::{Parser, ValueEnum};
use tiergrid_api::Span;
use tokio::signal::unix::{SignalKind, signal};

use crate::etcd::Etcd;
use crate::grid::Tiergrid;
use crate::processes::{Servers, own_cpu_time};
use crate::table::Table;

/// Benchmarks Tiergrid beside its peers on this machine.
#[derive(Parser)]
struct Options {
    /// How often each system is started and measured. The table has the medians
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each load runs
    #[arg(long, default_value = "8s")]
    duration: Span,
    /// Requests in flight
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..))]
    connections: u32,
    /// Bytes a value
    #[arg(long, default_value_t = 256)]
    value_size: usize,
    /// How many keys the loads choose from
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(1..))]
    keys: u32,
    /// How many primaries to kill
    #[arg(long, default_value_t = 6)]
    kills: usize,
    /// What to measure, with commas between
    #[arg(long, value_delimiter = ',', default_value = "tiergrid,etcd,failover,elections")]
    only: Vec<Part>,
    /// The node to measure [default: `tiergrid` beside this program]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where the servers keep their data. It should be on a real disk
    #[arg(long, value_name = "DIR", default_value = "target")]
    data: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Tiergrid,
    Etcd,
    Failover,
    Elections,
}

/// A row of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Load {
    /// Each is on the disks of a majority when it is acknowledged.
    Writes,
    /// Linearizable, in the system's default way.
    Reads,
    /// Linearizable without trusting a clock.
    QuorumReads,
}

/// What a load generator reports.
#[derive(Clone, Copy)]
struct Figures {
    per_second: f64,
    p50_ms: f64,
    p99_ms: f64,
}

/// A cluster that can be measured.
trait System: Sized {
    const NAME: &str;

    /// Starts three nodes and writes every key once.
    async fn start(options: &Options, dir: &Path) -> Result<Self>;

    fn servers(&self) -> &Servers;

    /// Runs a load for so long. An error or a wrong answer fails it.
    async fn drive(&self, options: &Options, load: Load, duration: Duration) -> Result<Figures>;
}

const WARM_UP: Duration = Duration::from_secs(1);

async fn measure<S: System>(options: &Options, table: &mut Table) -> Result<()> {
    let dir = tempfile::tempdir_in(&options.data)?;
    let system = S::start(options, dir.path()).await?;
    for load in [Load::Writes, Load::Reads, Load::QuorumReads] {
        system.drive(options, load, WARM_UP).await?;
        let duration = options.duration.into();
        let before = (system.servers().cpu_time()?, own_cpu_time()?);
        let figures = system.drive(options, load, duration).await?;
        let operations = figures.per_second * duration.as_secs_f64();
        let cpu = [system.servers().cpu_time()? - before.0, own_cpu_time()? - before.1];
        eprintln!("{:>10} {load:?}: {:.0} a second", S::NAME, figures.per_second);
        table.add(load, S::NAME, figures, cpu.map(|time| time.div_f64(operations.max(1.0))));
    }
    Ok(())
}

async fn compare(options: &Options) -> Result<()> {
    std::fs::create_dir_all(&options.data)?;
    let (mut table, wants) = (Table::default(), |part| options.only.contains(&part));
    for _ in 0..options.rounds {
        if wants(Part::Tiergrid) {
            measure::<Tiergrid>(options, &mut table).await?;
        }
        if wants(Part::Etcd) {
            measure::<Etcd>(options, &mut table).await?;
        }
    }
    table.print(options);
    if wants(Part::Elections) || wants(Part::Failover) {
        let dir = tempfile::tempdir_in(&options.data)?;
        let mut grid = Tiergrid::start(options, dir.path()).await?;
        if wants(Part::Elections) {
            resilience::count_elections(&grid, options).await?;
        }
        if wants(Part::Failover) {
            resilience::time_failovers(&mut grid, options).await?;
        }
    }
    Ok(())
}

/// One thread, as `tiergrid bench` has.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let mut terminate = signal(SignalKind::terminate())?;
    // Dropping the work kills the servers and removes their data.
    tokio::select! {
        outcome = compare(&options) => outcome,
        _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow!("terminated")),
    }
}
