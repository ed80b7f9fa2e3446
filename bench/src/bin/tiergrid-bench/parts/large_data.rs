//! One node with a hundred times its memory in indexed documents of 1 KiB: what grows with the data?

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::{Method, StatusCode};
use serde_json::json;
use tiergrid_api::{CountReply, PartitionList};
use tokio::time::sleep;

use crate::data::{distinct, json_array, noise};
use crate::node::{Api, Node};
use crate::options::Options;
use crate::processes::wait_until_idle;
use crate::report::Report;

const TITLE: &str = "A hundred times the memory budget";
const SPACE: &str = "/v1/spaces/s";
const TYPE: &str = "/v1/spaces/s/types/t";
const BUDGET_MIB: usize = 256;
/// The documents in one write, which come to 1 MiB.
const BATCH: usize = 1024;
const PAD_BYTES: usize = 980;
const IN_FLIGHT: usize = 4;
const GETS: usize = 20_000;
const RETRY_DELAY: Duration = Duration::from_millis(100);
const RETRIES_MAX: usize = 3000;
const MOVE_MAX: Duration = Duration::from_secs(1800);

/// Makes documents from one stock of random text, since fresh text would cost as much as storing it.
struct Documents {
    count: usize,
    text: String,
}

impl Documents {
    fn one(&self, id: usize) -> String {
        let pad = &self.text[rand::random_range(0..self.text.len() - PAD_BYTES)..][..PAD_BYTES];
        format!(r#"{{"id":{id},"group":{},"pad":"{pad}"}}"#, id * 7919 % self.count)
    }
}

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let tenth = options.scaled(10 * BUDGET_MIB);
    let documents = Documents { count: 10 * tenth * BATCH, text: noise(16 << 20) };
    let dir = options.scratch()?;
    let flags = ["--memory", &format!("{BUDGET_MIB}m")];
    let mut node = Node::start(options, dir.path(), "n1", &flags).await?;
    node.api.put(SPACE, json!({ "backups": 0 })).await?;
    node.api.put(TYPE, json!({ "id": "id", "indexes": [{ "fields": ["group"] }] })).await?;
    let mut line = |node: &Node, what: String| {
        let peak = node.server.process().peak_resident_mib()?;
        report.line(TITLE, format!("{what}; peak {peak:.0} MiB, {:.2}×", peak / BUDGET_MIB as f64));
        anyhow::Ok(())
    };

    for number in 0..10 {
        let began = Instant::now();
        let batches = (number * tenth..).take(tenth).map(|batch| {
            write(&node.api, json_array((batch * BATCH..).take(BATCH).map(|id| documents.one(id))))
        });
        let refusals: Vec<usize> = stream::iter(batches).buffer_unordered(IN_FLIGHT).try_collect().await?;
        let rate = tenth as f64 / began.elapsed().as_secs_f64();
        let refusals: usize = refusals.into_iter().sum();
        line(&node, format!("tenth {}: {rate:.0} MiB/s, {refusals} refusals", number + 1))?;
    }

    node.server.kill()?;
    let began = Instant::now();
    node.restart().await?;
    let rows = count(&node.api, json!({ "where": "group >= 100 AND group < 110" })).await?;
    let seconds = began.elapsed().as_secs_f64();
    line(&node, format!("after kill -9: {rows} rows by the index, {seconds:.1} s after the start"))?;

    wait_until_idle(&[node.server.process()]).await?;
    line(&node, cold_gets(&node, documents.count).await?)?;

    let second =
        Node::start(options, dir.path(), "n2", &[&flags[..], &["--join", &node.peer]].concat()).await?;
    line(&node, move_under_writes(&node, &second, &documents).await?)?;
    let stored = count(&node.api, json!({})).await?;
    ensure!(stored == documents.count as u64, "{stored} entries are left of {}", documents.count);
    line(&second, "the node that got the replica".to_owned())
}

/// Writes documents, and says how often that was refused as backpressure first.
async fn write(api: &Api, documents: String) -> Result<usize> {
    for refusals in 0..RETRIES_MAX {
        let (status, reply) = api.send(Method::POST, &format!("{TYPE}/entries"), &documents).await?;
        if status.is_success() {
            return Ok(refusals);
        }
        let may_pass = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        ensure!(may_pass, "a write gave {status}: {}", String::from_utf8_lossy(&reply));
        sleep(RETRY_DELAY).await;
    }
    bail!("a write was refused {RETRIES_MAX} times")
}

async fn count(api: &Api, query: serde_json::Value) -> Result<u64> {
    Ok(serde_json::from_slice::<CountReply>(&api.post(&format!("{TYPE}/count"), query).await?)?.count)
}

/// The first half of the gets fills the block cache, and the second is measured.
async fn cold_gets(node: &Node, entries: usize) -> Result<String> {
    let process = node.server.process();
    let get_all = async |ids: &[usize]| {
        for ids in ids.chunks(100) {
            node.api.post(&format!("{TYPE}/get"), json!({ "ids": ids })).await?;
        }
        anyhow::Ok((process.read_calls()?, process.bytes_read()?))
    };
    let ids = distinct(2 * GETS, entries);
    let (first, second) = ids.split_at(ids.len() / 2);
    let (calls_before, bytes_before) = get_all(first).await?;
    let (calls, bytes) = get_all(second).await?;
    let each = |total: u64| total as f64 / second.len() as f64;
    let (calls, kib) = (each(calls - calls_before), each(bytes - bytes_before) / 1024.0);
    Ok(format!("a cold get: {calls:.2} reads of files, and {kib:.1} KiB from the disk"))
}

/// Waits until a replica has moved to the node that has just joined, while one client overwrites entries.
async fn move_under_writes(first: &Node, second: &Node, documents: &Documents) -> Result<String> {
    let began = Instant::now();
    let mut slowest = Duration::ZERO;
    let mut writes = 0;
    loop {
        let PartitionList { partitions, .. } = first.api.get(&format!("{SPACE}/partitions")).await?;
        let mut settled = partitions.iter().filter(|partition| partition.moves.is_empty());
        if settled.any(|partition| partition.primary().is_some_and(|it| it.node.as_str() == second.name)) {
            break;
        }
        ensure!(began.elapsed() < MOVE_MAX, "no replica has moved in {MOVE_MAX:?}");
        for id in distinct(100, documents.count) {
            let sent = Instant::now();
            let path = format!("{TYPE}/entries/{id}");
            first.api.put(&path, documents.one(id)).await.context("a write during the move")?;
            slowest = slowest.max(sent.elapsed());
            writes += 1;
        }
    }
    let seconds = began.elapsed().as_secs_f64();
    Ok(format!(
        "the first replica moved in {seconds:.0} s, under {writes} writes, of which the slowest took {slowest:.0?}"
    ))
}
