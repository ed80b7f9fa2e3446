//! Indexes. An item has one number in three fields: one always indexed, one at times, and one never.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use rand::RngExt;
use serde_json::{Value, json};

use super::client::Completion;
use super::{Client, Load, Traffic};
use crate::cluster::Cluster;
use crate::history::Action;
use crate::http::{Request, entry_path, type_path};
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

const ITEMS: u64 = 1500;
/// Only these change, so that each does often.
const BUSY_ITEMS: u64 = 60;
const VALUES: u64 = 10;
const CENSUS: u64 = 13_000;
const CENSUS_MATCHES: u64 = 3000;

fn item(id: u64, number: u64) -> Value {
    json!({"id": id, "always": number, "rebuilt": number, "never": number})
}

fn declaration(type_name: &str, fields: &[&str]) -> Request {
    let indexes: Value = fields.iter().map(|field| json!({"fields": [field]})).collect();
    Request::put(type_path(type_name, ""), json!({"id": "id", "indexes": indexes}))
}

/// Declares the items with or without the index that comes and goes.
pub fn declare_index(is_wanted: bool) -> Request {
    declaration("item", if is_wanted { &["always", "rebuilt"] } else { &["always"] })
}

async fn declare(cluster: &Cluster<'_>, request: Request) -> Result<()> {
    cluster.admin_call::<Value>(request).await.map(drop)
}

async fn write_all(cluster: &Cluster<'_>, type_name: &str, documents: Vec<Value>) -> Result<()> {
    for chunk in documents.chunks(1000) {
        cluster
            .admin_call::<Value>(
                Request::post(type_path(type_name, "/entries"), chunk.into()).with_idempotency_key(),
            )
            .await?;
    }
    Ok(())
}

pub async fn prepare(cluster: &Cluster<'_>, load: Load) -> Result<()> {
    declare(cluster, declare_index(true)).await?;
    // The others have numbers that no query asks for.
    let number = |id| if id < BUSY_ITEMS * 4 { id % VALUES } else { id };
    write_all(cluster, "item", (0..ITEMS / load.shrinkage).map(|id| item(id, number(id))).collect()).await
}

/// Drops an index and starts building it again.
pub async fn rebuild_index(cluster: &Cluster<'_>) -> Result<()> {
    declare(cluster, declare_index(false)).await?;
    declare(cluster, declare_index(true)).await
}

pub async fn run<'a>(traffic: &Traffic<'_>, client: impl Fn(u64) -> Client<'a>) -> Result<()> {
    let mut client = client(0);
    while client.pace(80).await {
        let id = client.random.random_range(0..BUSY_ITEMS);
        let number = client.random.random_range(0..=VALUES);
        let path = entry_path("item", id);
        let request =
            if number == VALUES { Request::delete(path) } else { Request::put(path, item(id, number)) };
        client.record(&client.send(request).await, Action::Reindex { item: id });
    }

    wait_for("the indexes to be built", RECOVERY_TIMEOUT, async || {
        let declared: Value = traffic.cluster.admin_call(Request::get(type_path("item", ""))).await?;
        Ok(declared["indexes"]
            .as_array()
            .into_iter()
            .flatten()
            .all(|index| index["state"] == "ready")
            .then_some(()))
    })
    .await?;
    for number in 0..VALUES {
        for field in ["always", "rebuilt"] {
            wait_for("the items to stand still", RECOVERY_TIMEOUT, async || {
                Ok(compare(&client, field, number).await)
            })
            .await?;
        }
    }
    Ok(())
}

/// Returns `None` if a write whose outcome was unknown landed meanwhile.
async fn compare(client: &Client<'_>, field: &str, number: u64) -> Option<()> {
    let ask = async |field| {
        client.read_all("item", json!({"where": format!("{field} = {number}"), "explain": true})).await
    };
    let ids = |completion: &Completion| -> BTreeSet<String> {
        completion.entries().map(|entry| format!("{}@{}", entry["value"]["id"], entry["version"])).collect()
    };
    let indexed = ask(field).await;
    let scan = ask("never").await;
    let scanned = ids(&scan);
    if ids(&indexed) != scanned && ids(&ask(field).await) != ids(&indexed) {
        return None;
    }
    let used_index =
        indexed.response.body["explain"]["indexes"].as_array().is_some_and(|names| !names.is_empty());
    let condition = format!("{field} = {number}");
    client.record(&indexed, Action::Compare { condition, used_index, indexed: ids(&indexed), scanned });
    Some(())
}

pub async fn prepare_census(cluster: &Cluster<'_>, load: Load) -> Result<()> {
    declare(cluster, declaration("citizen", &["adult"])).await?;
    write_all(
        cluster,
        "citizen",
        (0..CENSUS / load.shrinkage)
            .map(|id| json!({"id": id, "adult": id < CENSUS_MATCHES / load.shrinkage}))
            .collect(),
    )
    .await
}

pub async fn run_census(mut client: Client<'_>, load: Load) {
    let request = Request::post(type_path("citizen", "/count"), json!({"template": {"adult": true}}));
    while client.pace(300).await {
        let completion = client.send(request.clone().timeout(Duration::from_secs(2))).await;
        client.record(
            &completion,
            Action::Count {
                expected: CENSUS_MATCHES / load.shrinkage,
                found: completion.response.body["count"].as_u64(),
            },
        );
    }
}
