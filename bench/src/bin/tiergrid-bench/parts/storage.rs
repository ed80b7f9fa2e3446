//! Compares RocksDB's compressions and block sizes on flights that outgrow the caches. Times are the node's CPU time.

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use walkdir::WalkDir;

use super::flights;
use crate::data::distinct;
use crate::node::Node;
use crate::options::Options;
use crate::processes::{MIB, output_of};
use crate::report::Report;

/// Each compression with a block size.
const SETTINGS: [(&str, &str); 6] =
    [("none", "8k"), ("snappy", "8k"), ("zstd", "8k"), ("lz4", "4k"), ("lz4", "8k"), ("lz4", "16k")];
const TYPE: &str = "/v1/spaces/s/types/t";
const READS: usize = 200;
const IDS_PER_READ: usize = 200;

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let dir = options.scratch()?;
    let file = dir.path().join("numbered.csv");
    let lines = flights::csv_lines(options, report)?;
    let rows = lines.len() - 1;
    let numbered = lines.into_iter().enumerate().map(|(number, line)| match number {
        0 => format!("row,{line}\n"),
        _ => format!("{number},{line}\n"),
    });
    std::fs::write(&file, numbered.collect::<String>())?;

    for (compression, block_size) in SETTINGS {
        let name = format!("{compression}-{block_size}");
        let node = Node::start(options, dir.path(), &name, &["--memory", "128m"]).await?;
        let storage = json!({ "compression": compression, "block_size": block_size });
        node.api.put("/v1/spaces/s", json!({ "storage": storage, "cache": { "size": 1 } })).await?;
        let mut import = node.cli(&["import", "s", "t", "--id", "row"]);
        import.arg(&file);
        let load = cpu_seconds(&node, output_of(import)).await?;
        let gets = READS * IDS_PER_READ.min(rows);
        let get = cpu_seconds(&node, read_random_rows(&node, rows)).await? / gets as f64 * 1e6;
        let count = format!("{TYPE}/count");
        let scan = cpu_seconds(&node, node.api.post(&count, json!({ "where": "row < 0" }))).await?;
        let size = table_bytes(&node.data.join("spaces")) as f64 / MIB;
        let figures = format!("{size:.0} MiB, load {load:.1} s, get {get:.0} µs, scan {scan:.2} s");
        report.line("Compression and block size", format!("{name}: {figures}"));
    }
    Ok(())
}

async fn read_random_rows(node: &Node, rows: usize) -> Result<()> {
    for _ in 0..READS {
        let ids: Vec<_> = distinct(IDS_PER_READ, rows).into_iter().map(|index| index + 1).collect();
        node.api.post(&format!("{TYPE}/get"), json!({ "ids": ids })).await?;
    }
    Ok(())
}

/// What the node uses during `work`.
async fn cpu_seconds<T>(node: &Node, work: impl Future<Output = Result<T>>) -> Result<f64> {
    let before = node.server.process().own_cpu_time()?;
    work.await?;
    Ok((node.server.process().own_cpu_time()? - before).as_secs_f64())
}

/// The size of RocksDB's tables. A compaction may remove one at any moment.
fn table_bytes(dir: &Path) -> u64 {
    let files = WalkDir::new(dir).into_iter().flatten();
    let tables = files.filter(|file| file.path().extension().is_some_and(|extension| extension == "sst"));
    tables.filter_map(|table| Some(table.metadata().ok()?.len())).sum()
}
