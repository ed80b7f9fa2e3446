//! Benchmarks Tiergrid beside its peers on loopback: one system at a time, in rounds.
//!
//! A row of the table is a [`Benchmark`](benchmark::Benchmark), which each [`System`](systems::System) does in turn. Each gets a
//! load generator that is as light as can be, since it shares the processors with the servers.

mod benchmark;
mod http_client;
mod load;
mod parts;
mod processes;
mod report;
mod systems;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{Parser, ValueEnum};
use tempfile::TempDir;
use tiergrid_api::{ByteSize, Span};
use tokio::signal::unix::{SignalKind, signal};

use crate::report::Report;

/// Benchmarks Tiergrid beside its peers on this machine.
#[derive(Parser)]
struct Options {
    /// How often each work is measured. The table has the medians
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each load runs
    #[arg(long, default_value = "4s")]
    duration: Span,
    /// Requests in flight
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=6000))]
    connections: u16,
    /// Bytes a value
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u16).range(32..=8192))]
    value_size: u16,
    /// How many keys the loads choose from
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    keys: u32,
    /// The memory of the node that holds ten times as much
    #[arg(long, value_name = "SIZE", default_value = "256m")]
    small_memory: ByteSize,
    /// How long the run of overwrites lasts
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    overwrites: Span,
    /// How many primaries to kill
    #[arg(long, default_value = "6")]
    kills: NonZeroUsize,
    /// flights.csv of the nycflights13 data set [default: generated flights]
    #[arg(long, value_name = "FILE")]
    flights: Option<PathBuf>,
    /// What to measure, with commas between [default: all]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Part>,
    /// The node to measure [default: `tiergrid` beside this program]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where the results go, and the servers keep their data meanwhile. It should be on a real disk
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    output: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Three nodes beside etcd
    Etcd,
    /// One node beside Redis
    Redis,
    /// Three nodes beside Redis with two replicas
    Batches,
    /// One node with ten times its memory
    Tiers,
    /// The same, and also in a container that has little page cache
    Container,
    /// One node beside PostgreSQL
    Flights,
    /// Nodes with many replicas and nothing to do
    Idle,
    /// The rate, latency and disk use under compaction
    Overwrites,
    /// Ten times the entries, partitions and connections
    Scaling,
    /// Elections under load, and after a crash
    Failover,
}

impl Options {
    fn wants(&self, part: Part) -> bool {
        self.only.is_empty() || self.only.contains(&part)
    }

    fn scratch(&self) -> Result<TempDir> {
        Ok(tempfile::tempdir_in(self.output.canonicalize()?)?)
    }

    fn binary(&self) -> Result<PathBuf> {
        Ok(self.binary.clone().unwrap_or(std::env::current_exe()?.with_file_name("tiergrid")))
    }
}

async fn compare(options: &Options, report: &mut Report) -> Result<()> {
    for &part in Part::value_variants().iter().filter(|part| options.wants(**part)) {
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
        }
    }
    Ok(())
}

/// One thread, as `tiergrid bench` has.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let mut report = Report::default();
    let mut terminate = signal(SignalKind::terminate())?;
    rlimit::increase_nofile_limit(1 << 16)?;
    std::fs::create_dir_all(&options.output)?;
    // Dropping the work kills the servers and removes their data.
    let outcome = tokio::select! {
        outcome = compare(&options, &mut report) => outcome,
        _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow!("terminated")),
    };
    if let Err(error) = &outcome {
        report.note("Incomplete", format!("The run ended early: {error:#}"));
    }
    report.write(&options)?;
    outcome
}
