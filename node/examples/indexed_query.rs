//! Shows what an indexed query for 10 rows costs on 300,000 entries and on 3 million.
//!
//! `cargo run --release --example indexed_query -- URL` makes two spaces on that cluster, and drops them again.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use reqwest::{Client, Method};
use serde_json::{Value, json};

const SIZES: [u64; 2] = [300_000, 3_000_000];
const ROWS: u64 = 10;
const BATCH: u64 = 20_000;
/// The first pass meets cold caches, and the compactions that the load left.
const PASSES: usize = 4;
/// A node flushes its write buffers after two minutes. Until then the smaller space is wholly in them.
const FLUSHED_AFTER: Duration = Duration::from_secs(130);
/// The sizes take turns, so that a change in the machine's load meets both.
const ROUNDS: usize = 10;
const QUERIES_PER_ROUND: usize = 500;

struct Space {
    http: Client,
    url: String,
    entries: u64,
}

impl Space {
    async fn call(&self, method: Method, path: &str, body: String) -> Result<Value> {
        let reply = self.http.request(method, format!("{}{path}", self.url)).body(body).send().await?;
        ensure!(reply.status().is_success(), "{path}: {}", reply.text().await?);
        Ok(reply.json().await?)
    }

    async fn fill(&self) -> Result<()> {
        self.call(Method::PUT, "", "{}".into()).await?;
        self.call(
            Method::PUT,
            "/types/order",
            json!({"id": "id", "indexes": [{"fields": ["customer"]}]}).to_string(),
        )
        .await?;
        for start in (0..self.entries).step_by(BATCH as usize) {
            let order = |id: u64| {
                let (customer, note) =
                    (id % (self.entries / ROWS), format!("{:032x}", rand::random::<u128>()));
                format!("{}\n", json!({"id": id, "customer": customer, "total": id % 997, "note": note}))
            };
            self.call(Method::POST, "/types/order/entries", (start..start + BATCH).map(order).collect())
                .await?;
        }
        Ok(())
    }

    async fn time_query(&self) -> Result<Duration> {
        let query = json!({"where": "customer = ?", "params": [rand::random_range(..self.entries / ROWS)]});
        let start = Instant::now();
        let page = self.call(Method::POST, "/types/order/read", query.to_string()).await?;
        let spent = start.elapsed();
        ensure!(page["entries"].as_array().map(Vec::len) == Some(ROWS as usize), "{query} gave {page}");
        Ok(spent)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).context("give a node's URL, such as http://127.0.0.1:7400")?;
    let tls = rustls::ClientConfig::builder_with_provider(tiergrid_cluster::replication::crypto_provider())
        .with_safe_default_protocol_versions()
        .expect("ring has the usual versions")
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    let http = Client::builder().tls_backend_preconfigured(tls).no_proxy().build()?;
    let name = |entries| format!("{url}/v1/spaces/indexed-query-{entries}-{:x}", rand::random::<u32>());
    let mut spaces =
        SIZES.map(|entries| (Space { http: http.clone(), url: name(entries), entries }, Vec::new()));
    for (space, _) in &spaces {
        space.fill().await?;
    }
    let loaded = tokio::time::Instant::now();
    for pass in 1..=2 * PASSES {
        let stage = if pass <= PASSES { "just loaded" } else { "flushed" };
        if pass > PASSES {
            tokio::time::sleep_until(loaded + FLUSHED_AFTER).await;
        }
        for _ in 0..ROUNDS {
            for (space, times) in &mut spaces {
                for _ in 0..QUERIES_PER_ROUND {
                    times.push(space.time_query().await?);
                }
            }
        }
        let [small, large] = spaces.each_mut().map(|(_, times)| {
            let mut times = std::mem::take(times);
            times.sort_unstable();
            times[times.len() / 2].as_secs_f64() * 1e6
        });
        println!("pass {pass}, {stage}: medians {small:.0} µs and {large:.0} µs, ratio {:.2}", large / small);
    }
    for (space, _) in spaces {
        space.call(Method::DELETE, "", String::new()).await?;
    }
    Ok(())
}
