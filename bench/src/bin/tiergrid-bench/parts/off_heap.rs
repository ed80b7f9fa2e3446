//! What the `memory` driver holds beyond the ids and values themselves.

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use tiergrid_bench::workload::{Id, Mix};

use crate::data::{distinct, json_array};
use crate::load::fresh_workload;
use crate::node::Node;
use crate::options::Options;
use crate::processes::{MIB, free_addresses, retry};
use crate::report::Report;
use crate::systems::redis::{self, Connection};

const TYPE: &str = "/v1/spaces/s/types/t";
const ENTRIES: &str = "/v1/spaces/s/types/t/entries";

async fn start_node(options: &Options, dir: &Path, name: &str) -> Result<Node> {
    let node = Node::start(options, dir, name, &["--memory", "1g"]).await?;
    node.api.put("/v1/spaces/s", json!({ "storage": { "driver": "memory" } })).await?;
    node.api.put(TYPE, json!({ "id": "id" })).await?;
    Ok(node)
}

/// The arena's pages and its bookkeeping.
async fn held_bytes(node: &Node) -> Result<f64> {
    let pages = node.api.metric("tiergrid_off_heap_held_bytes").await?;
    Ok(pages + node.api.metric("tiergrid_off_heap_metadata_bytes").await?)
}

/// Overwrites every entry ten times with sizes from 16 B to 64 KiB, spread evenly and then by their logarithm.
pub async fn fragmentation(options: &Options, report: &mut Report) -> Result<()> {
    const OVERWRITES: usize = 10;
    const BATCH: usize = 200;
    let even: fn() -> usize = || rand::random_range(16..=1 << 16);
    let logarithmic: fn() -> usize = || rand::random_range(4.0..16.0_f64).exp2() as usize;
    let dir = options.scratch()?;
    for (spread, count, size) in [("even", 4000, even), ("logarithmic", 16_000, logarithmic)] {
        let count = options.scaled(count);
        let node = start_node(options, dir.path(), spread).await?;
        let document = |id: &usize| format!(r#"{{"id":{id},"pad":"{}"}}"#, "x".repeat(size()));
        for _ in 0..=OVERWRITES {
            for ids in distinct(count, count).chunks(BATCH) {
                node.api.post(ENTRIES, json_array(ids.iter().map(document))).await?;
            }
        }
        let held = held_bytes(&node).await?;
        let live = node.api.metric("tiergrid_off_heap_live_bytes").await?;
        report
            .line("Fragmentation", format!("{spread}: {:.0} MiB live, {:.2}× held", live / MIB, held / live));
    }
    Ok(())
}

/// Stores a million values of 256 bytes under ids of 10, here and in Redis.
pub async fn overhead(options: &Options, report: &mut Report) -> Result<()> {
    const TITLE: &str = "The cost of an entry";
    const VALUE_BYTES: usize = 256;
    const BATCH: usize = 2000;
    let count = options.scaled(1_000_000);
    let keys = distinct(count, count).into_iter().map(u32::try_from).collect::<Result<Vec<_>, _>>()?;
    let per_entry = |bytes: f64| bytes / count as f64 - (size_of::<Id>() + VALUE_BYTES) as f64;
    let dir = options.scratch()?;

    let node = start_node(options, dir.path(), "n1").await?;
    let pad = "x".repeat(VALUE_BYTES - r#"{"id":"0123456789","pad":""}"#.len());
    let document = |key: &u32| format!(r#"{{"id":"{key:010}","pad":"{pad}"}}"#);
    for keys in keys.chunks(BATCH) {
        node.api.post(ENTRIES, json_array(keys.iter().map(document))).await?;
    }
    let ours = per_entry(held_bytes(&node).await?);
    report.line(TITLE, format!("Tiergrid: {ours:.0} bytes an entry, by the arena's pages and bookkeeping"));
    drop(node);

    let address = free_addresses(1)?[0].client;
    let server = redis::spawn(address, &dir.path().join("redis"), &[])?;
    let mut connection = retry("Redis", async || Connection::open(address).await).await?;
    connection.command(&["PING"], "+PONG\r\n").await?;
    let empty = server.process().resident_mib()?;
    let workload = fresh_workload(Mix { value_size: VALUE_BYTES, ..options.writes() });
    let mut generator = workload.preload_generator();
    for keys in keys.chunks(BATCH) {
        connection.set(&mut generator, keys.iter().copied()).await?;
    }
    let theirs = per_entry((server.process().resident_mib()? - empty) * MIB);
    report.line(TITLE, format!("Redis: {theirs:.0} bytes an entry, by its resident growth"));
    Ok(())
}
