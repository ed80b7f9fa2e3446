//! A year of flights in one node and in PostgreSQL's `jsonb`, with the same indexes and the same queries.

mod data;
mod postgres;
mod tiergrid;

use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use self::data::Flights;
use self::postgres::Postgres;
use crate::Options;
use crate::benchmark::Benchmark;
use crate::load::{Figures, closed_loop};
use crate::processes::{Process, wait_until_idle};
use crate::report::{Report, Side};
use crate::systems::Sample;
use crate::systems::tiergrid::{ClusterSpec, Tiergrid};

/// How many chunks of the data are on their way at once.
const LOADERS: usize = 4;

#[derive(Debug)]
enum Query {
    /// The flights of one plane.
    Plane(String),
    /// The flights whose `dep_delay` is from the one to the other, in that order.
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
    /// Of the documents in some JSON texts. It parses no more than it must, for either system.
    fn of_documents<'a>(texts: impl IntoIterator<Item = &'a [u8]>) -> Result<Self> {
        let finder = memchr::memmem::Finder::new(r#""distance":"#);
        let mut count = 0;
        let mut sum = 0;
        for text in texts {
            for at in finder.find_iter(text) {
                let rest = text[at + finder.needle().len()..].trim_ascii_start();
                let digits = &rest[..rest.iter().take_while(|byte| byte.is_ascii_digit()).count()];
                (count, sum) = (count + 1, sum + str::from_utf8(digits)?.parse::<i64>()?);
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

    /// What helps queries after a load, and is not timed.
    async fn prepare(&self) -> Result<()> {
        Ok(())
    }

    async fn connect(&self) -> Result<Self::Connection>;

    async fn ask(&self, connection: &Self::Connection, query: &Query) -> Result<Answer>;
}

async fn measure(
    (side, database): (Side, impl Database),
    flights: &Flights,
    options: &Options,
    report: &mut Report,
) -> Result<()> {
    let servers = database.processes();
    let began = Instant::now();
    let load = async {
        database.load(&flights.chunks).await?;
        Ok(Figures::of_whole(flights.count, began.elapsed()))
    };
    report.add(Benchmark::Load, side, Sample::take(&servers, load).await?);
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
        let ask =
            async |connection: &mut &_| check(*connection, &cases[rand::random_range(0..cases.len())]).await;
        let duration = std::time::Duration::from(options.duration);
        report.add(
            *benchmark,
            side,
            Sample::take(&servers, closed_loop(&connections, (duration, 1), &ask)).await?,
        );
    }
    Ok(())
}

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let flights = Flights::new(options.flights.as_deref())?;
    for _ in 0..options.rounds {
        measure(
            (Side::Tiergrid, Tiergrid::empty(options, ClusterSpec::ONE).await?),
            &flights,
            options,
            report,
        )
        .await?;
        measure((Side::Peer, Postgres::start(options).await?), &flights, options, report).await?;
    }
    let source =
        if options.flights.is_some() { "from the file" } else { "generated: give --flights for real ones" };
    report.note("The flights", format!("{} rows, {source}.", flights.count));
    Ok(())
}
