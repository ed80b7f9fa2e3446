//! What an indexed query for 10 rows costs on 300,000 entries and on 3 million.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use tiergrid_bench::http::{Address, Connection, Credentials};

use crate::data::json_array;
use crate::node::{Api, Node};
use crate::options::Options;
use crate::report::{Report, median};

/// In the smaller space.
const CUSTOMERS: usize = 30_000;
const ORDERS_PER_CUSTOMER: usize = 10;
const BATCH: usize = 20_000;
const PASSES: usize = 4;
/// In each round of a pass the spaces take turns, so that a change in the machine's load meets both.
const ROUNDS: usize = 10;
const QUERIES_PER_ROUND: usize = 500;
/// A node flushes its write buffers after two minutes. Until then the smaller space is wholly in them.
const FLUSHED_AFTER: Duration = Duration::from_secs(130);

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let dir = options.scratch()?;
    let node = Node::start(options, dir.path(), "n1", &[]).await?;
    let customers = options.scaled(CUSTOMERS);
    let spaces = [Orders::load(&node.api, customers).await?, Orders::load(&node.api, 10 * customers).await?];
    let flushed = Instant::now() + FLUSHED_AFTER.mul_f64(options.scale.min(1.0));
    measure("just loaded", &node.api, &spaces, options, report).await?;
    tokio::time::sleep_until(flushed.into()).await;
    measure("flushed", &node.api, &spaces, options, report).await
}

async fn measure(
    stage: &str,
    api: &Api,
    spaces: &[Orders; 2],
    options: &Options,
    report: &mut Report,
) -> Result<()> {
    // The lean connection, since a slow client would hide the difference.
    let mut connection = Connection::open(&Address::of(&api.url), &Credentials::default()).await?;
    for pass in 1..=PASSES {
        let mut micros = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (orders, micros) in spaces.iter().zip(&mut micros) {
                for _ in 0..options.scaled(QUERIES_PER_ROUND) {
                    micros.push(orders.time_query(&mut connection).await?.as_secs_f64() * 1e6);
                }
            }
        }
        let [small, large] = micros.map(median);
        let figures = format!("medians {small:.0} µs and {large:.0} µs, ratio {:.2}", large / small);
        report.line("Indexed queries", format!("{stage}, pass {pass}: {figures}"));
    }
    Ok(())
}

/// A type in a space of its own, with an index on `customer`.
struct Orders {
    path: String,
    customers: usize,
}

impl Orders {
    async fn load(api: &Api, customers: usize) -> Result<Self> {
        let entries = customers * ORDERS_PER_CUSTOMER;
        let space = format!("/v1/spaces/s{entries}");
        let path = format!("{space}/types/order");
        api.put(&space, "{}").await?;
        api.put(&path, json!({ "id": "id", "indexes": [{ "fields": ["customer"] }] })).await?;
        let order = |id: usize| {
            let customer = id % customers;
            let total = id % 997;
            let note: u128 = rand::random();
            format!(r#"{{"id":{id},"customer":{customer},"total":{total},"note":"{note:032x}"}}"#)
        };
        for first in (0..entries).step_by(BATCH) {
            api.post(&format!("{path}/entries"), json_array((first..entries).take(BATCH).map(order))).await?;
        }
        Ok(Self { path, customers })
    }

    async fn time_query(&self, connection: &mut Connection) -> Result<Duration> {
        let query =
            format!(r#"{{"where":"customer = ?","params":[{}]}}"#, rand::random_range(0..self.customers));
        let began = Instant::now();
        let reply = connection.exchange("POST", &[self.path.as_bytes(), b"/read"], query.as_bytes()).await?;
        let time = began.elapsed();
        let rows = memchr::memmem::find_iter(reply.body, r#""version""#).count();
        ensure!(rows == ORDERS_PER_CUSTOMER, "{query} gave {}", String::from_utf8_lossy(reply.body));
        Ok(time)
    }
}
