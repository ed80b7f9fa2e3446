//! `tiergrid bench`: a closed-loop load generator that checks its answers.
//!
//! It often shares its machine with the nodes, so it bypasses the client crate and writes HTTP straight to its
//! sockets. Each connection has one request in flight, for keys whose primary is at its other end.

mod driver;
mod http;
mod report;
mod workload;

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::value_parser;
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryStreamExt, future, stream};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tiergrid_api::limits::{BODY_BYTES_MAX, DOCUMENT_BYTES_MAX, PAGE_ENTRIES_MAX};
use tiergrid_api::{ByteSize, Consistency, NodeView, PartitionView, SpaceName, Span, TypeName};
use tiergrid_client::Client;

use self::driver::{Driver, Plan};
use self::http::{Access, Address};
use self::report::Tally;
use self::workload::{DOCUMENT_BYTES_MIN, Distribution, ID_FIELD, Workload, id};
use super::arguments::{Documents, parsed};
use super::client_flags::ClientFlags;
use super::exit::Exit;
use super::terminal::{self, counted, note, print_json};

const PRELOAD_CHUNK_BYTES: usize = 512 << 10;
const PRELOAD_IN_FLIGHT: usize = 4;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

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
        let length = Duration::from(self.duration);
        let batch = self.batch as usize;
        if length.is_zero() {
            return Err(Exit::Usage.because("--duration is zero: give such as 10s"));
        }
        if batch * (self.value_size + 1) > BODY_BYTES_MAX {
            return Err(Exit::Usage.because("a request would be over 64m: lower --batch or --value-size"));
        }
        let client = self.common.connect().await?;
        let space = client.space(self.space.as_str());
        space.create().await?;
        let entries: Documents = space.of(self.type_name.as_str());
        entries.declare().id(ID_FIELD).await?;

        let workload = Workload::new(self.keys, self.distribution, self.value_size, self.seed);
        if self.preload == Preload::Always || (self.preload == Preload::Auto && self.reads > 0) {
            self.preload(&entries, &workload).await.context("cannot preload the keys")?;
        }
        let partitions = space.describe().await?.partitions;
        let primaries = primaries(&client, &space.partitions().await?).await?;
        if primaries.is_none() {
            note(
                "not every primary can be reached at its own URL, so requests go to --url and may be forwarded",
            );
        }
        let (tls, authorization, urls) = client.raw_access();
        let given = || urls.iter().map(|url| Address::of(url)).collect();
        let measure_from = Instant::now() + std::time::Duration::from(self.warmup);
        let plan = Plan {
            workload,
            path: format!("/v1/spaces/{}/types/{}", self.space, self.type_name),
            partitions,
            direct: primaries.is_some(),
            addresses: primaries.unwrap_or_else(given),
            access: Access::new(tls, authorization),
            read_percent: self.reads,
            batch,
            consistency: self.consistency,
            seed: self.seed,
            measure_from,
            end: measure_from + length,
        };

        let report = self.generate(&plan)?.report(batch, length, plan.direct);
        if self.common.json { print_json(&report) } else { report.print() }?;
        let Some(first) = &report.first_fault else { return Ok(()) };
        let errors = counted(report.errors, "error");
        let wrong = counted(report.wrong, "wrong answer");
        Err(Exit::Failed.because(format!("the run had {errors} and {wrong}; the first was: {first}")))
    }

    async fn preload(&self, entries: &Documents, workload: &Workload) -> Result<()> {
        let progress = terminal::progress(self.keys.into()).with_message("preloading");
        let per_chunk = (PRELOAD_CHUNK_BYTES / self.value_size).max(1);
        let mut rng = SmallRng::seed_from_u64(self.seed);
        let chunks = (0..self.keys).step_by(per_chunk).map(|first| {
            let mut body = Vec::new();
            for key in (first..self.keys).take(per_chunk) {
                workload.write_document(&id(key), &mut rng, &mut body);
                body.push(b'\n');
            }
            entries.put_all_json(body).into_future()
        });
        let count = |ids: Vec<_>| {
            progress.inc(ids.len() as u64);
            future::ok(())
        };
        Ok(stream::iter(chunks).buffer_unordered(PRELOAD_IN_FLIGHT).try_for_each(count).await?)
    }

    fn generate(&self, plan: &Plan) -> Result<Tally> {
        let _spinner = terminal::spinner(format!("measuring for {}", self.duration));
        let connections = usize::from(self.connections);
        let threads = usize::from(self.threads);
        let work = |thread: usize| -> Result<Tally> {
            let tally = RefCell::default();
            let drivers =
                (thread..connections).step_by(threads).map(|number| Driver::new(plan, number).run(&tally));
            // Unconstrained, because all the drivers are one task, which tokio would keep interrupting.
            let all = tokio::task::unconstrained(drivers.collect::<FuturesUnordered<_>>().count());
            super::runtime()?.block_on(all);
            Ok(tally.into_inner())
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
            let mut tallies =
                workers.into_iter().map(|worker| worker.join().expect("a load thread does not panic"));
            tallies.try_fold(Tally::default(), |all, tally| Ok(all.merged(tally?)))
        })
    }
}

/// The address of each partition's primary, if all of them answer there as this cluster.
async fn primaries(client: &Client, partitions: &[PartitionView]) -> Result<Option<Vec<Address>>> {
    let cluster = client.cluster().await?;
    let answers = async |node: &NodeView| {
        client.with_timeout(PROBE_TIMEOUT).at_node(node.name.as_str()).await.ok()?;
        Some((node.name.clone(), Address::of(&node.url)))
    };
    let reachable: Vec<_> =
        future::join_all(cluster.nodes.iter().map(answers)).await.into_iter().flatten().collect();
    let address = |partition: &PartitionView| {
        let primary = partition.primary()?;
        reachable.iter().find(|(name, _)| *name == primary.node).map(|(_, address)| address.clone())
    };
    Ok(partitions.iter().map(address).collect())
}
