//! Overwrites for long enough that compaction and the purging of the log must keep up.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tiergrid_bench::tally::Figures;
use tiergrid_bench::workload::Mix;
use walkdir::WalkDir;

use crate::options::Options;
use crate::report::{Report, markdown, rounded};
use crate::systems::System;
use crate::systems::tiergrid::{ClusterSpec, Tiergrid};

const SLICES: u32 = 5;

/// The disk space of a directory, whose files may be removed at any moment.
fn mebibytes_in(dir: &Path) -> f64 {
    let blocks =
        WalkDir::new(dir).into_iter().filter_map(|entry| Some(entry.ok()?.metadata().ok()?.blocks()));
    blocks.sum::<u64>() as f64 / 2048.0
}

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let mix = Mix { keys: 10 * options.keys, ..options.writes() };
    let grid = Tiergrid::start(options, ClusterSpec::ONE, mix).await?;
    let data = &grid.nodes[0].data;
    let slice = Duration::from(options.overwrites) / SLICES;
    let mut rows = Vec::new();
    let mut written = 0;
    for number in 1..=SLICES {
        let Figures { operations, per_second, p99_ms, p999_ms, .. } = grid.drive(mix, slice).await?;
        let [stores, log] = ["spaces", "log"].map(|name| mebibytes_in(&data.join(name)));
        rows.push([(slice * number).as_secs_f64(), per_second, p99_ms, p999_ms, stores, log].map(rounded));
        written += operations;
    }
    let mebibytes = |entries: u64| (entries * mix.value_size as u64) >> 20;
    let live = mebibytes(mix.keys.into());
    let written = mebibytes(written);
    let text =
        format!("One node with {live} MiB of documents, over which {written} MiB were written one by one.");
    let table =
        markdown(["until second", "a second", "p99 ms", "p99.9 ms", "data MiB", "redo log MiB"], rows);
    report.note("Overwrites", format!("{text}\n\n{table}"));
    Ok(())
}
