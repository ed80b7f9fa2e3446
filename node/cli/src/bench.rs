//! `tiergrid bench`: the flags and the output of the load generator in `tiergrid_bench`.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use tiergrid_api::limits::{BODY_BYTES_MAX, DOCUMENT_BYTES_MAX, PAGE_ENTRIES_MAX};
use tiergrid_api::{ByteSize, Consistency, SpaceName, Span, TypeName};
use tiergrid_bench::dataset::Dataset;
use tiergrid_bench::driver::{self, RunOptions};
use tiergrid_bench::tally::Report;
use tiergrid_bench::workload::{DOCUMENT_BYTES_MIN, Distribution, Mix, Workload};

use crate::arguments::parsed;
use crate::client_flags::ClientFlags;
use crate::exit::Exit;
use crate::table::Table;
use crate::terminal::{self, counted, note, print_json};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Preload {
    /// If there are reads
    Auto,
    Always,
    /// The keys are there from an earlier run
    Never,
}

#[derive(clap::Args)]
pub struct Args {
    /// The space to work in; it is created if it is missing
    #[arg(long, default_value = "bench", value_parser = parsed::<SpaceName>)]
    space: SpaceName,
    /// The type, whose entries are overwritten
    #[arg(long = "type", value_name = "TYPE", default_value = "bench", value_parser = parsed::<TypeName>)]
    type_name: TypeName,
    /// The per cent of requests that read; the rest write
    #[arg(long, value_name = "PERCENT", default_value_t = 50, value_parser = value_parser!(u8).range(0..=100))]
    reads: u8,
    /// The size of each document
    #[arg(long, value_name = "SIZE", default_value = "256", value_parser = document_size)]
    value_size: usize,
    /// How many different keys there are
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..))]
    keys: u32,
    /// How keys are drawn
    #[arg(long, default_value = "uniform")]
    distribution: Distribution,
    /// How many connections there are, each with one request in flight
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..))]
    connections: u16,
    /// The entries in each request
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=i64::from(PAGE_ENTRIES_MAX)))]
    batch: u32,
    /// How fresh reads must be: lease, quorum or any
    #[arg(long, value_name = "LEVEL", default_value = "lease", value_parser = parsed::<Consistency>)]
    consistency: Consistency,
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = parsed::<Span>)]
    duration: Span,
    /// How long to run before measuring
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parsed::<Span>)]
    warmup: Span,
    /// Whether to write every key first
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    preload: Preload,
    /// The threads that share the connections
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    threads: u8,
    /// Fixes the keys and documents that are drawn
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    common: ClientFlags,
}

fn document_size(text: &str) -> Result<usize, String> {
    let bytes = usize::try_from(parsed::<ByteSize>(text)?.0).ok();
    let fitting = bytes.filter(|bytes| (DOCUMENT_BYTES_MIN..=DOCUMENT_BYTES_MAX).contains(bytes));
    fitting.ok_or_else(|| format!("give a size from {DOCUMENT_BYTES_MIN} bytes to 16m"))
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let duration = Duration::from(self.duration);
        let mix = Mix {
            read_percent: self.reads,
            distribution: self.distribution,
            consistency: self.consistency,
            batch: self.batch as usize,
            connections: self.connections,
            keys: self.keys,
            value_size: self.value_size,
        };
        if duration.is_zero() {
            return Err(Exit::Usage.because("--duration is zero: give such as 10s"));
        }
        if mix.batch * (mix.value_size + 1) > BODY_BYTES_MAX {
            return Err(Exit::Usage.because("a request would be over 64m: lower --batch or --value-size"));
        }
        let dataset = Dataset::open(self.common.connect().await?, &self.space, &self.type_name).await?;
        let workload = Workload::new(mix, self.seed);
        if self.preload == Preload::Always || (self.preload == Preload::Auto && self.reads > 0) {
            let progress = terminal::progress(self.keys.into()).with_message("preloading");
            let advance = |entries: usize| progress.inc(entries as u64);
            dataset.preload(&workload, &advance).await.context("cannot preload the keys")?;
        }
        let routes = dataset.routes().await?;
        if !routes.direct {
            note(
                "not every primary can be reached at its own URL, so requests go to --url and may be forwarded",
            );
        }

        let options = RunOptions { warmup: self.warmup.into(), duration, threads: self.threads.into() };
        let spinner = terminal::spinner(format!("measuring for {}", self.duration));
        let report = driver::run(&routes, &workload, options)?;
        drop(spinner);

        if self.common.json { print_json(&report) } else { print_table(&report) }?;
        let Some(first) = &report.first_fault else { return Ok(()) };
        let errors = counted(report.errors, "error");
        let wrong = counted(report.wrong, "wrong answer");
        Err(Exit::Failed.because(format!("the run had {errors} and {wrong}; the first was: {first}")))
    }
}

fn print_table(report: &Report) -> Result<()> {
    let mut table =
        Table::new(["", "OPERATIONS", "PER SECOND", "P50 MS", "P90 MS", "P99 MS", "P99.9 MS", "MAX MS"]);
    for (name, it) in [("reads", &report.reads), ("writes", &report.writes), ("total", &report.total)] {
        if it.requests > 0 || name == "total" {
            let counts = [name.to_owned(), it.operations.to_string(), it.per_second.to_string()];
            let latencies = [it.p50_ms, it.p90_ms, it.p99_ms, it.p999_ms, it.max_ms];
            table.row(counts.into_iter().chain(latencies.map(|ms| format!("{ms:.2}"))));
        }
    }
    table.print()
}
