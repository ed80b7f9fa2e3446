//! Times the move of a small and of a 1 GiB replica, on central storage and on local storage.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use reqwest::Method;
use serde_json::{Value, json};
use tiergrid_api::{CountReply, PartitionList};

use crate::data::{json_array, noise};
use crate::node::Node;
use crate::options::Options;
use crate::processes::{cpu_time, wait_until};
use crate::report::Report;

const SPACE: &str = "/v1/spaces/s";
const ENTRIES: &str = "/v1/spaces/s/types/t/entries";
const DOCUMENT_BYTES: usize = 16 << 10;
const DOCUMENTS_PER_MIB: usize = (1 << 20) / DOCUMENT_BYTES;
/// The first move flushes what the load has left. The others go as often one way as the other.
const CENTRAL_MOVES: usize = 13;
const LOCAL_MOVES: usize = 3;

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let dir = options.scratch()?;
    let shared = options.scratch()?;
    let root = shared.path().to_str().context("--output is not UTF-8")?;
    let flags = ["--memory", "1g", "--storage-root", root];
    let first = Node::start(options, dir.path(), "n1", &flags).await?;
    let second =
        Node::start(options, dir.path(), "n2", &[&flags[..], &["--join", &first.peer]].concat()).await?;
    let central = |name: &str| json!({ "central": true, "main_path": format!("{root}/{name}") });
    let large = options.scaled(1024);
    for (kind, storage, mebibytes, moves) in [
        ("central", central("small"), 1, CENTRAL_MOVES),
        ("central", central("large"), large, CENTRAL_MOVES),
        ("local", json!({}), large, LOCAL_MOVES),
    ] {
        let seconds = time_moves(storage, mebibytes, moves, [&first, &second]).await?;
        let later = &seconds[1..];
        let mean = later.iter().sum::<f64>() / later.len() as f64;
        let rate = mebibytes as f64 / mean;
        let each = later.iter().map(|seconds| format!("{seconds:.3}")).collect::<Vec<_>>().join(" ");
        let figures = format!("first {:.3} s, then {mean:.3} s, {rate:.0} MiB/s ({each})", seconds[0]);
        report.line("Moves", format!("{kind}, {mebibytes} MiB: {figures}"));
    }
    Ok(())
}

/// Loads a space of one replica, and moves that to and fro. Gives the seconds of each move.
async fn time_moves(storage: Value, mebibytes: usize, moves: usize, nodes: [&Node; 2]) -> Result<Vec<f64>> {
    let [mut source, mut target] = nodes;
    source.api.put(SPACE, json!({ "partitions": 1, "backups": 0, "storage": storage })).await?;
    let document = |_| format!(r#"{{"pad":"{}"}}"#, noise(DOCUMENT_BYTES));
    for _ in 0..mebibytes {
        source.api.post(ENTRIES, json_array((0..DOCUMENTS_PER_MIB).map(document))).await?;
    }
    let mut seconds = Vec::new();
    for number in 1..=moves {
        wait_until("the nodes to be idle", async || are_idle(nodes).await).await?;
        if !is_held_by(source, source).await? {
            std::mem::swap(&mut source, &mut target);
        }
        source.api.post(ENTRIES, json!({ "written": "just before the move" })).await?;
        let began = Instant::now();
        let relocation = json!({ "from": source.name, "to": target.name });
        source.api.post(&format!("{SPACE}/partitions/0/relocate"), relocation).await?;
        wait_until("the move", async || is_held_by(target, source).await).await?;
        seconds.push(began.elapsed().as_secs_f64());

        let reply = target.api.post(&format!("{SPACE}/types/t/count"), "{}").await?;
        let CountReply { count, .. } = serde_json::from_slice(&reply)?;
        ensure!(
            count == (mebibytes * DOCUMENTS_PER_MIB + number) as u64,
            "entries were lost: {count} are left"
        );
    }
    source.api.call(Method::DELETE, SPACE, "").await?;
    Ok(seconds)
}

/// Whether `holder` is the primary and no move is under way, as `observer` sees it.
async fn is_held_by(holder: &Node, observer: &Node) -> Result<bool> {
    let PartitionList { partitions, .. } = observer.api.get(&format!("{SPACE}/partitions")).await?;
    let partition = partitions.first().context("the space has no partition")?;
    Ok(partition.moves.is_empty() && partition.primary().is_some_and(|it| it.node.as_str() == holder.name))
}

/// Whether the compactions and the warm-up that a load or a move leaves behind have ended.
async fn are_idle(nodes: [&Node; 2]) -> Result<bool> {
    const WINDOW: Duration = Duration::from_secs(1);
    let processes = nodes.map(|node| node.server.process());
    let before = cpu_time(&processes)?;
    tokio::time::sleep(WINDOW).await;
    Ok(cpu_time(&processes)?.saturating_sub(before) < WINDOW / 10)
}
