//! A year of flights in one node and in PostgreSQL's `jsonb`, with the same indexes and the same queries.

mod data;
mod postgres;
mod tiergrid;

use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tiergrid_bench::workload::RequestKind;

use self::data::Flights;
use self::postgres::Postgres;
use crate::benchmark::Benchmark;
use crate::load::{self, figures_of_one};
use crate::options::{Options, Side};
use crate::processes::{Process, wait_until_idle};
use crate::report::Report;
use crate::systems::Sample;
use crate::systems::tiergrid::{ClusterSpec, Tiergrid};

/// How many chunks of the data are on their way at once.
const LOADERS: usize = 4;

#[derive(Debug)]
enum Query {
    /// The flights of one plane.
    Plane(String),
    /// The flights whose `dep_delay` is between these two values, ordered by it.
    Delayed(i64, i64),
    /// How many went further than this in under [`QUICK_MINUTES`]. No index helps.
    Quick(i64),
    /// Each carrier's flights and mean `arr_delay`.
    Carriers,
}

const QUICK_MINUTES: i64 = 150;

#[derive(Debug, PartialEq)]
enum Answer {
    /// How many documents, and the sum of their `distance`.
    Documents(usize, i64),
    Count(i64),
    /// By name, with the mean in thousandths.
    Carriers(Vec<(String, i64, i64)>),
}

impl Answer {
    /// Summarises the documents in some JSON texts. It only searches for one field, to be cheap for both systems.
    fn of_documents<'a>(texts: impl IntoIterator<Item = &'a [u8]>) -> Result<Self> {
        let finder = memchr::memmem::Finder::new(r#""distance":"#);
        let mut count = 0;
        let mut sum = 0;
        for text in texts {
            for at in finder.find_iter(text) {
                let rest = text[at + finder.needle().len()..].trim_ascii_start();
                let digits = &rest[..rest.iter().take_while(|byte| byte.is_ascii_digit()).count()];
                count += 1;
                sum += str::from_utf8(digits)?.parse::<i64>()?;
            }
        }
        Ok(Self::Documents(count, sum))
    }

    fn of_carriers(rows: impl IntoIterator<Item = (String, i64, f64)>) -> Self {
        let rows = rows.into_iter().map(|(name, count, mean)| (name, count, (mean * 1000.0).round() as i64));
        Self::Carriers(rows.collect())
    }
}

trait Database {
    type Connection;

    fn processes(&self) -> Vec<Process>;

    /// Stores the chunks, which are JSON Lines, and then indexes `carrier`, `dep_delay`, `origin,dest` and `tailnum`.
    async fn load(&self, chunks: &[String]) -> Result<()>;

    /// Maintenance between the load and the queries, which is not timed.
    async fn prepare(&self) -> Result<()> {
        Ok(())
    }

    async fn connect(&self) -> Result<Self::Connection>;

    async fn ask(&self, connection: &Self::Connection, query: &Query) -> Result<Answer>;
}

async fn measure(
    side: Side,
    database: impl Database,
    flights: &Flights,
    options: &Options,
    report: &mut Report,
) -> Result<()> {
    let servers = database.processes();
    let began = Instant::now();
    let loading = async {
        database.load(&flights.chunks).await?;
        Ok(figures_of_one(flights.count, began.elapsed()))
    };
    report.add(Benchmark::Load, side, Sample::take(&servers, loading).await?);
    database.prepare().await?;
    let connections = try_join_all((0..options.connections).map(|_| database.connect())).await?;
    for (benchmark, cases) in &flights.cases {
        wait_until_idle(&servers).await?;
        let check = async |connection: &_, (query, right): &(Query, Answer)| {
            let answer = database.ask(connection, query).await?;
            ensure!(answer == *right, "{side:?} answered {query:?} with {answer:?}, not {right:?}");
            Ok(())
        };
        // Every case once, which also warms the caches.
        stream::iter(cases.iter().zip(connections.iter().cycle()))
            .map(Ok)
            .try_for_each_concurrent(LOADERS, |(case, connection)| check(connection, case))
            .await?;
        let ask = async |connection: &mut &_| {
            check(*connection, &cases[rand::random_range(0..cases.len())]).await.map(|()| RequestKind::Read)
        };
        let queries = load::run(&connections, options.duration.into(), 1, &ask);
        report.add(*benchmark, side, Sample::take(&servers, queries).await?);
    }
    Ok(())
}

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let flights = Flights::new(options.flights.as_deref())?;
    for side in options.turns() {
        if let Some(build) = options.of_build(side) {
            measure(side, Tiergrid::empty(&build, ClusterSpec::ONE).await?, &flights, options, report)
                .await?;
        } else {
            measure(side, Postgres::start(options).await?, &flights, options, report).await?;
        }
    }
    note_source(flights.count, options, report);
    Ok(())
}

/// The flights for the parts that import them: a header, and as many rows as `--scale` leaves.
pub fn csv_lines(options: &Options, report: &mut Report) -> Result<Vec<String>> {
    let mut lines = data::csv_lines(options.flights.as_deref())?;
    lines.truncate(1 + options.scaled(lines.len() - 1));
    note_source(lines.len() as u64 - 1, options, report);
    Ok(lines)
}

fn note_source(rows: u64, options: &Options, report: &mut Report) {
    let source =
        if options.flights.is_some() { "from the file" } else { "generated: give --flights for real ones" };
    report.note("The flights", format!("{rows} rows, {source}."));
}
