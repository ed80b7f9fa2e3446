//! Counters whose increments carry a key, and are repeated on any node until their outcome is known.

use anyhow::Result;
use futures_util::future::join_all;
use rand::RngExt;
use serde_json::{Value, json};

use super::Client;
use crate::history::Action;
use crate::http::{Call, entry_path};
use crate::rig::Grid;

const COUNTERS: u64 = 6;

pub async fn prepare(grid: &Grid) -> Result<()> {
    for counter in 0..COUNTERS {
        grid.demand::<Value>(Call::put(entry_path("counter", counter), json!({"value": 0})).keyed()).await?;
    }
    Ok(())
}

pub async fn run<'a>(client: impl Fn(u64) -> Client<'a>) {
    join_all((0..2).map(|number| increment(client(number)))).await;
    let client = client(0);
    for counter in 0..COUNTERS {
        let exchange = client.insist(&Call::get(entry_path("counter", counter))).await;
        client.record(&exchange, Action::Total { counter, value: exchange.answer.body["value"].as_u64() });
    }
}

async fn increment(mut client: Client<'_>) {
    let mut earlier = None;
    while client.pace(100).await {
        let counter = client.random.random_range(0..COUNTERS);
        let repeats = client.random.random_bool(0.2);
        let path = entry_path("counter", format_args!("{counter}/change"));
        let call = Call::post(path, json!({"increment": {"value": 1}})).keyed();
        let exchange = client.insist(&call).await;
        client
            .record(&exchange, Action::Increment { counter, value: exchange.answer.body["value"].as_u64() });
        // As if a reply had been lost. The call before this one may lie on the far side of a failover.
        if let Some(earlier) = earlier.replace(call).filter(|_| repeats) {
            client.send(earlier).await;
        }
    }
}
