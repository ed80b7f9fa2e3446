//! A space whose store stalls, or whose path hangs, holds up nothing else.

use std::fs;

use futures_util::future::join_all;
use tiergrid_api::{Cause, HealthView};

use crate::harness::*;
use crate::metrics::total;

const HUNG: &str = "/v1/spaces/hung/types/t";
const SMALL_BUFFERS: &str = "write_buffer_size=64k";

fn triggers(values: [&str; 3]) -> String {
    let [compaction, slowdown, stop] = values;
    format!(
        "level0_file_num_compaction_trigger={compaction};level0_slowdown_writes_trigger={slowdown};\
         level0_stop_writes_trigger={stop}"
    )
}

/// Writes, and repeats that through an election on a busy machine.
async fn put(node: &Http, path: String, document: &Value) {
    eventually("a write is taken", async || {
        let reply = node.put(&path, document).await;
        if reply.is_success() { Ok(()) } else { Err(reply) }
    })
    .await;
}

/// Creates a space, and writes more than it could take without flushes and compactions.
async fn assert_new_space_works(node: &Http, name: &str, mut storage: Value) {
    storage["column_family_options"] = json!(format!("{SMALL_BUFFERS};{}", triggers(["2", "4", "4"])));
    let settings = json!({"partitions": 1, "storage": storage});
    node.put(format!("/v1/spaces/{name}?timeout=50s"), settings).await.expect(201);
    let path = format!("/v1/spaces/{name}/types/t");
    let document = json!({"pad": "x".repeat(100 << 10)});
    for id in 0..24 {
        put(node, format!("{path}/entries/{id}"), &document).await;
    }
    assert_eq!(node.post(format!("{path}/count"), json!({"where": "pad <> ''"})).await.ok()["count"], 24);
}

async fn wait_for_stall(node: &Node, space: &str) {
    eventually("the health names the stall", async || {
        let view: HealthView = node.get("/v1/cluster/health").await.parse();
        let mut stalls = view.findings.iter().filter(|it| it.cause == Cause::Stalled);
        let is_named = stalls.any(|it| it.space.as_ref().is_some_and(|name| name.as_str() == space));
        if is_named { Ok(()) } else { Err(view) }
    })
    .await;
    wait_until("the log names it", async || node.log().contains("stalled")).await;
    assert!(total(node, "rocksdb_stalled_replicas").await > 0.0);
}

#[tokio::test]
async fn harmful_options_are_refused_and_a_space_that_has_them_already_serves_and_can_be_altered_and_dropped()
{
    let mut cluster = Cluster::start(1).await;
    let with = |options: &str| json!({"storage": {"column_family_options": options}});
    let harmful = triggers(["-1"; 3]);
    let sound = triggers(["10"; 3]);
    let refusal = cluster[0].put("/v1/spaces/hung", with(&harmful)).await.refused(ErrorCode::InvalidRequest);
    assert!(refusal.contains("level0_file_num_compaction_trigger` must be from 1"), "{refusal}");

    cluster.create_space("hung", with(&sound)).await;
    cluster[0].put(format!("{HUNG}/entries/old"), "{}").await.expect(201);
    cluster[0].stop().await;
    // The first build stored whatever RocksDB parsed.
    let file = cluster[0].data.join("metadata.bin");
    let mut body = fs::read(&file).unwrap().split_off(8);
    let at = memchr::memmem::find(&body, sound.as_bytes()).unwrap();
    body[at..at + sound.len()].copy_from_slice(harmful.as_bytes());
    fs::write(file, [&xxhash_rust::xxh3::xxh3_64(&body).to_le_bytes()[..], &body].concat()).unwrap();

    cluster[0].start().await;
    let node = &cluster[0];
    assert!(node.log().contains("a harmful RocksDB option is left out"));
    node.get(format!("{HUNG}/entries/old")).await.expect(200);
    node.put(format!("{HUNG}/entries/new"), "{}").await.expect(201);
    let altered = node.put("/v1/spaces/hung", json!({"cache": {"size": 5}})).await.ok();
    assert_eq!(altered["storage"]["column_family_options"], harmful);
    node.delete("/v1/spaces/hung").await.expect(200);
}

#[tokio::test]
async fn a_primary_whose_path_hangs_hands_over_and_catches_up_afterwards() {
    let mut cluster = Cluster::builder().prepare(3).await;
    let hang = HangingMount::prepare(&mut cluster);
    cluster.start_all().await;
    cluster.create_space("hung", json!({"partitions": 3, "storage": {"main_path": hang.root}})).await;
    cluster.wait_balanced("hung").await;
    let node = &cluster[0];
    put(node, format!("{HUNG}/entries/before"), &json!({})).await;

    hang.begin(node);
    wait_for_stall(node, "hung").await;
    cluster
        .wait_for_partitions("hung", "the other nodes lead, though nothing was written", |all| {
            all.iter().all(|partition| partition.primary().is_some_and(|it| it.node.as_str() != node.name))
        })
        .await;
    let writers = Writers::start(vec![node.http()], HUNG);
    writers.progress(60).await;
    assert_new_space_works(node, "other", json!({})).await;
    let written = writers.stop().await;
    written.assert_kept(node).await;

    hang.end(node);
    node.wait_healthy().await;
    cluster.wait_balanced("hung").await;
    cluster.verify("hung").await;
    written.assert_kept(node).await;
}

#[tokio::test]
async fn a_path_that_hangs_on_every_node_holds_up_no_other_space_and_its_spaces_can_be_dropped() {
    let mut cluster = Cluster::builder().flag("--storage-root", "{dir}/other").prepare(3).await;
    let hang = HangingMount::prepare(&mut cluster);
    let other_root = cluster.dir().join("other");
    fs::create_dir(&other_root).unwrap();
    cluster.start_all().await;
    let storage = json!({"main_path": hang.root, "column_family_options": SMALL_BUFFERS});
    for name in ["hung", "doomed"] {
        cluster.create_space(name, json!({"partitions": 4, "storage": storage})).await;
    }
    let node = &cluster[0];
    let document = json!({"pad": "x".repeat(100 << 10)});
    put(node, format!("{HUNG}/entries/before"), &document).await;

    cluster.iter().for_each(|node| hang.begin(node));
    // These start flushes, which take every thread that RocksDB has for them.
    let write = |id| node.put(format!("{HUNG}/entries/{id}?timeout=1s"), &document).into_future();
    for round in 0..3 {
        join_all((round * 12..).take(12).map(write)).await;
    }
    for node in cluster.iter() {
        wait_for_stall(node, "hung").await;
    }
    eventually("writes are refused rather than kept waiting", async || {
        let reply = write(0).await;
        if reply.text().contains("no backup can take over") { Ok(()) } else { Err(reply) }
    })
    .await;
    assert_new_space_works(node, "local", json!({})).await;
    assert_new_space_works(node, "elsewhere", json!({"main_path": other_root})).await;
    let mapping = other_root.join("mapping/elsewhere.json");
    wait_until("other spaces get their mapping files", async || mapping.exists()).await;
    let on_the_mount = json!({"storage": {"main_path": hang.root}});
    node.put("/v1/spaces/late", on_the_mount).await.refused(ErrorCode::Unavailable);
    node.delete("/v1/spaces/doomed").await.expect(200);
    assert_new_space_works(node, "doomed", json!({})).await;
    assert!(cluster.view().await.nodes.iter().all(|node| node.disk.is_some_and(|disk| disk.used_bytes > 0)));

    cluster.iter().for_each(|node| hang.end(node));
    node.wait_healthy().await;
    put(node, format!("{HUNG}/entries/after"), &document).await;
    node.get(format!("{HUNG}/entries/before")).await.expect(200);
    cluster.verify("hung").await;
    let left = || fs::read_dir(hang.root.join("doomed")).map_or(0, Iterator::count);
    wait_until("the dropped space's files are gone", async || left() == 0).await;
}
