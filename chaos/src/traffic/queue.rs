//! A queue. Workers take a job with a hold and finish it by deleting that version; some abandon it instead.

use anyhow::Result;
use rand::RngExt;
use serde_json::json;
use tiergrid_api::Version;

use super::Client;
use crate::history::Action;
use crate::http::{Request, entry_path, type_path};
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

pub async fn run<'a>(client: impl Fn(u64) -> Client<'a>) -> Result<()> {
    tokio::join!(produce(client(0)), consume(client(1)), consume(client(2)));
    let client = client(0);
    wait_for("the queue to be empty", RECOVERY_TIMEOUT, async || {
        while work(&client, true).await {}
        let left = client.send(Request::post(type_path("job", "/count"), json!({}))).await;
        Ok((left.response.body["count"] == 0).then_some(()))
    })
    .await
}

async fn produce(mut client: Client<'_>) {
    while client.pace(200).await {
        let job = client.unique_id();
        let completion = client.send(Request::put(entry_path("job", job), json!({"job": job}))).await;
        client.record(&completion, Action::Enqueue { job });
    }
}

async fn consume(mut client: Client<'_>) {
    while client.pace(200).await {
        let finishes = client.random.random_bool(0.9);
        work(&client, finishes).await;
    }
}

/// Returns whether there was a job.
async fn work(client: &Client<'_>, finishes: bool) -> bool {
    let taken = client.send(Request::post(type_path("job", "/take"), json!({"hold": "2s"}))).await;
    let held = taken
        .entries()
        .next()
        .and_then(|entry| entry["value"]["job"].as_u64().zip(entry["version"].as_u64()));
    client.record(&taken, Action::Hold { job: held.map(|(job, _)| job) });
    if let Some((job, version)) = held.filter(|_| finishes) {
        let completion = client
            .send_with_retries(
                &Request::delete(entry_path("job", job)).if_match(Version(version)).with_idempotency_key(),
            )
            .await;
        client.record(&completion, Action::Finish { job });
    }
    held.is_some()
}
