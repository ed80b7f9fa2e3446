//! A node's peak memory through ten times its budget in indexed documents of 1 KiB, every kind of read, and a crash.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use reqwest::Method;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::io::AsyncReadExt;

use crate::data::{distinct, json_array, noise};
use crate::node::{Api, Node};
use crate::options::Options;
use crate::report::Report;

const TITLE: &str = "Ten times the memory budget";
const TYPE: &str = "/v1/spaces/s/types/t";
const BUDGET_MIB: usize = 256;
/// The documents in one write, which come to 1 MiB.
const BATCH: usize = 1024;
const PAD_BYTES: usize = 980;
const IN_FLIGHT: usize = 4;
const READS: usize = 2000;
const IDS_PER_READ: usize = 100;
const LARGE_REQUESTS: usize = 64;

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let batches = options.scaled(10 * BUDGET_MIB);
    let count = batches * BATCH;
    let dir = options.scratch()?;
    let mut node = Node::start(options, dir.path(), "n1", &["--memory", &format!("{BUDGET_MIB}m")]).await?;
    let api = &node.api;
    api.put("/v1/spaces/s", "{}").await?;
    api.put(TYPE, json!({ "id": "id", "indexes": [{ "fields": ["group"] }] })).await?;

    let document =
        |id: usize| format!(r#"{{"id":{id},"group":{},"pad":"{}"}}"#, id * 7919 % count, noise(PAD_BYTES));
    let write = |batch: usize| ("entries", json_array((batch * BATCH..).take(BATCH).map(document)));
    let get = |_| ("get", json!({ "ids": distinct(IDS_PER_READ, count) }).to_string());
    let large = |number: usize| {
        if number % 2 == 1 { write(number) } else { ("read", json!({ "limit": 10_000 }).to_string()) }
    };
    let began = Instant::now();
    let mut phase = |name: &str, outcome: String| {
        let seconds = began.elapsed().as_secs_f64();
        let peak = node.server.process().peak_resident_mib()?;
        let share = peak / BUDGET_MIB as f64;
        report.line(TITLE, format!("{seconds:5.0} s  {name}: {outcome}; peak {peak:.0} MiB, {share:.2}×"));
        anyhow::Ok(())
    };
    phase("a tenth loaded", post_all(api, (0..batches / 10).map(write), IN_FLIGHT).await)?;
    phase("all loaded", post_all(api, (batches / 10..batches).map(write), IN_FLIGHT).await)?;
    phase("random reads", post_all(api, (0..options.scaled(READS)).map(get), IN_FLIGHT).await)?;
    phase("exported", format!("{} of {count}", count_exported(&node).await?))?;
    // Made beforehand, so that they do arrive at once.
    let requests: Vec<_> = (0..LARGE_REQUESTS).map(large).collect();
    let statuses = post_all(api, requests.into_iter(), LARGE_REQUESTS).await;
    phase(&format!("{LARGE_REQUESTS} large requests at once"), statuses)?;

    node.server.kill()?;
    let began = Instant::now();
    node.restart().await?;
    let rows = count_by_index(&node.api).await?;
    let seconds = began.elapsed().as_secs_f64();
    report.line(TITLE, format!("after kill -9: {rows} rows by the index, {seconds:.1} s after the start"));
    Ok(())
}

/// Posts each body to its operation of the type, and says how often each status came. Status 0 is no reply.
async fn post_all(
    api: &Api,
    requests: impl Iterator<Item = (&'static str, String)>,
    in_flight: usize,
) -> String {
    let post = async |(operation, body): (&str, String)| {
        let reply = api.send(Method::POST, &format!("{TYPE}/{operation}"), body).await;
        reply.map_or(0, |(status, _)| status.as_u16())
    };
    let mut counts = BTreeMap::<u16, usize>::new();
    for status in stream::iter(requests).map(post).buffer_unordered(in_flight).collect::<Vec<_>>().await {
        *counts.entry(status).or_default() += 1;
    }
    format!("{counts:?}")
}

/// The lines that `tiergrid export` prints, which are too many to keep.
async fn count_exported(node: &Node) -> Result<usize> {
    let mut command = tokio::process::Command::from(node.cli(&["export", "s", "t"]));
    let mut export = command.stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
    let mut output = export.stdout.take().context("the export has no pipe")?;
    let mut buffer = Vec::with_capacity(1 << 16);
    let mut lines = 0;
    while output.read_buf(&mut buffer).await? > 0 {
        lines += memchr::memchr_iter(b'\n', &buffer).count();
        buffer.clear();
    }
    ensure!(export.wait().await?.success(), "the export failed after {lines} lines");
    Ok(lines)
}

async fn count_by_index(api: &Api) -> Result<usize> {
    #[derive(Deserialize)]
    struct Page {
        entries: Vec<IgnoredAny>,
    }
    let reply = api.post(&format!("{TYPE}/read"), json!({ "where": "group >= 100 AND group < 110" })).await?;
    Ok(serde_json::from_slice::<Page>(&reply)?.entries.len())
}
