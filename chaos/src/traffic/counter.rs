//! Counters whose increments carry a key, and are repeated on any node until their outcome is known.

use anyhow::Result;
use futures_util::future::join_all;
use rand::RngExt;
use serde_json::{Value, json};

use super::Client;
use crate::cluster::Cluster;
use crate::history::Action;
use crate::http::{Request, entry_path};

const COUNTERS: u64 = 6;

pub async fn prepare(cluster: &Cluster<'_>) -> Result<()> {
    for counter in 0..COUNTERS {
        cluster
            .admin_call::<Value>(
                Request::put(entry_path("counter", counter), json!({"value": 0})).with_idempotency_key(),
            )
            .await?;
    }
    Ok(())
}

pub async fn run<'a>(client: impl Fn(u64) -> Client<'a>) {
    join_all((0..2).map(|number| increment(client(number)))).await;
    let client = client(0);
    for counter in 0..COUNTERS {
        let completion = client.send_with_retries(&Request::get(entry_path("counter", counter))).await;
        client.record(
            &completion,
            Action::Total { counter, value: completion.response.body["value"].as_u64() },
        );
    }
}

async fn increment(mut client: Client<'_>) {
    let mut earlier = None;
    while client.pace(100).await {
        let counter = client.random.random_range(0..COUNTERS);
        let repeats = client.random.random_bool(0.2);
        let path = entry_path("counter", format_args!("{counter}/change"));
        let request = Request::post(path, json!({"increment": {"value": 1}})).with_idempotency_key();
        let completion = client.send_with_retries(&request).await;
        client.record(
            &completion,
            Action::Increment { counter, value: completion.response.body["value"].as_u64() },
        );
        // Repeats the previous request, as if its reply had been lost. A failover may have happened since.
        if let Some(earlier) = earlier.replace(request).filter(|_| repeats) {
            client.send(earlier).await;
        }
    }
}
