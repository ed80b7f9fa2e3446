//! The cluster mends itself after a node or its data is lost.

use std::path::Path;

use tiergrid_api::{Cause, ClusterEventKind, Health};

use crate::harness::*;
use crate::metrics::total;
use crate::moves::{T, fill, holders, outsider, relocate};

async fn wait_whole(cluster: &Cluster, without: Option<&str>) -> Vec<PartitionView> {
    let whole = |partition: &PartitionView| {
        let running = partition
            .replicas
            .iter()
            .all(|replica| !matches!(replica.role, ReplicaRole::Down | ReplicaRole::Joining));
        running
            && partition.replicas.len() == 3
            && partition.moves.is_empty()
            && without.is_none_or(|name| !holders(partition).contains(name))
    };
    cluster
        .wait_for_partitions("s", "every partition has three running replicas", |all| all.iter().all(whole))
        .await
}

#[tokio::test]
async fn a_node_that_stays_down_is_replaced_and_drops_its_replicas_when_it_returns() {
    let mut cluster = Cluster::builder().flag("--replace-after", "2s").start(4).await;
    cluster.create_space("s", json!({"partitions": 4})).await;
    let writers = Writers::start(cluster.handles(), T);
    writers.progress(50).await;
    let partitions = cluster.partitions("s").await;
    let old: Vec<_> = partitions
        .iter()
        .flat_map(|p| &p.replicas)
        .filter(|r| r.node.as_str() == "n1")
        .map(|r| r.path.clone())
        .collect();
    assert_eq!(old.len(), 3);
    cluster[0].kill();
    wait_whole(&cluster, Some("n1")).await;
    cluster.wait_for_view("another node votes in its place", |view| !view.nodes[0].voter).await;

    cluster[0].start().await;
    wait_until("the replicas that it no longer owns are gone", async || {
        old.iter().all(|path| !Path::new(path).exists())
    })
    .await;
    cluster
        .wait_for_view("it has its share again", |view| view.nodes.iter().all(|node| node.replicas == 3))
        .await;
    writers.stop().await.assert_kept(&cluster[0]).await;
    cluster.verify("s").await;
}

#[tokio::test]
async fn each_node_in_turn_returns_with_an_empty_disk_and_refills() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    let writers = Writers::start(cluster.handles(), T);
    for node in 0..3 {
        writers.progress(30).await;
        cluster[node].kill();
        cluster[node].wipe();
        cluster[node].start().await;
        wait_whole(&cluster, None).await;
        cluster
            .wait_for_view("it votes again", |view| view.nodes.iter().filter(|node| node.voter).count() == 3)
            .await;
    }
    writers.stop().await.assert_kept(&cluster[0]).await;
    cluster.verify("s").await;
}

#[tokio::test]
async fn forgetting_the_majority_of_a_partition_goes_on_from_the_copy_that_is_left() {
    let mut cluster = Cluster::start(5).await;
    cluster.wait_for_view("all five vote", |view| view.nodes.iter().all(|node| node.voter)).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let before = cluster[0].put(format!("{T}/entries/1"), json!({"n": 1})).await.expect(201).version();
    cluster.verify("s").await;
    let lost: Vec<_> = holders(&cluster.partitions("s").await[0]).into_iter().take(2).collect();
    for name in &lost {
        let node = cluster.index_of(name);
        cluster[node].kill();
    }
    for name in &lost {
        eventually("the node is forgotten", async || {
            let reply = cluster.any().delete(format!("/v1/cluster/nodes/{name}")).await;
            reply.is_success().then_some(()).ok_or(reply)
        })
        .await;
    }
    wait_whole(&cluster, Some(&lost[0])).await;
    assert_eq!(cluster.any().get(format!("{T}/entries/1")).await.version(), before);
    assert!(
        cluster.any().put(format!("{T}/entries/1"), json!({"n": 2})).await.expect(200).version().0
            > before.0 + (1 << 30)
    );
    let node = cluster.index_of(&lost[0]);
    cluster[node].start_and_wait_exit().await.fails_with(&["forgotten"]);
}

#[tokio::test]
async fn partitions_start_and_serve_without_a_coordinator() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 0})).await;
    cluster[0].put(format!("{T}/entries/1"), json!({"n": 1})).await.expect(201);
    let holder = cluster.primary_of("s", "1").await;
    cluster.kill_all();
    cluster[holder].start().await;
    assert_eq!(cluster.view().await.coordinator, None);
    cluster[holder].put(format!("{T}/entries/1"), json!({"n": 2})).await.expect(200);
    cluster[holder].put("/v1/spaces/other?timeout=200ms", "{}").await.refused(ErrorCode::Unavailable);
}

#[tokio::test]
async fn a_space_that_is_not_persistent_outlives_one_restart_but_not_a_full_stop() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 2, "storage": {"persistent": false}})).await;
    let writers = Writers::start(cluster.handles(), T);
    for node in 0..3 {
        writers.progress(30).await;
        cluster[node].kill();
        cluster[node].start().await;
    }
    let written = writers.stop().await;
    written.assert_kept(&cluster[0]).await;
    cluster.verify("s").await;

    cluster.kill_all();
    cluster.start_all().await;
    assert_eq!(cluster[0].read_all(T, json!({})).await, Vec::<Value>::new());
    let version = cluster[0].put(format!("{T}/entries/1"), "{}").await.expect(201).version();
    assert!(written.acknowledged.values().all(|old| *old < version));
}

/// Makes it look as if the node's host had been restarted since its replicas were.
fn crash_host(node: &mut Node) {
    node.kill();
    for file in std::fs::read_dir(node.data.join("replicas")).unwrap().map(|entry| entry.unwrap().path()) {
        let mut registration: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
        assert!(registration["unsynced_in"].is_string());
        registration["unsynced_in"] = json!("an earlier boot");
        std::fs::write(file, registration.to_string()).unwrap();
    }
}

#[tokio::test]
async fn without_fsync_a_replica_whose_host_crashed_never_votes_again() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 1, "storage": {"fsync": false}})).await;
    fill(&cluster[0], "t", 100).await;
    let paths = async |cluster: &Cluster| {
        let mut replicas = wait_whole(cluster, None).await.remove(0).replicas;
        replicas.sort_by_key(|replica| replica.node.clone());
        replicas.into_iter().map(|replica| replica.path).collect::<Vec<_>>()
    };
    let first = paths(&cluster).await;
    cluster[0].kill();
    cluster[0].start().await;
    assert_eq!(paths(&cluster).await, first, "the end of a process loses nothing");

    crash_host(&mut cluster[0]);
    cluster[0].start().await;
    let second = paths(&cluster).await;
    assert!(second[0] != first[0] && second[1..] == first[1..]);

    cluster.iter_mut().for_each(crash_host);
    cluster.start_all().await;
    let third = paths(&cluster).await;
    assert_eq!(
        third.iter().filter(|path| second.contains(path)).count(),
        1,
        "one copy is the start of the new generation"
    );
    assert_eq!(cluster[0].get(T).await.ok()["entries"], 100);
    cluster.verify("s").await;
}

#[tokio::test]
async fn a_damaged_data_file_is_never_served_and_is_rebuilt_from_the_peers() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    fill(&cluster[0], "t", 500).await;
    let expected = cluster[0].read_all(T, json!({"limit": 1000})).await;
    let damaged = cluster.wait_settled("s").await.remove(0).primary().unwrap().clone();
    let node = cluster.index_of(&damaged.node);
    cluster[node].stop().await;
    damage_table(&damaged.path);
    cluster[node].start().await;
    wait_until("the replica is rebuilt", async || {
        assert!(cluster[node].read_all(T, json!({"limit": 1000})).await == expected);
        cluster.partitions("s").await[0].replicas.iter().all(|replica| replica.path != damaged.path)
    })
    .await;
    cluster.verify("s").await;
}

/// Damages a cold block on the primary of space `s`, which no read has met when this returns.
async fn damage_primary(cluster: &mut Cluster) -> PartitionView {
    fill(&cluster[0], "t", 500).await;
    let damaged = cluster.wait_settled("s").await.remove(0).primary().unwrap().clone();
    let node = cluster.index_of(&damaged.node);
    cluster[node].stop().await;
    damage_table(&damaged.path);
    cluster[node].start().await;
    let has_purged = async || total(&cluster[node], "redo_log_bytes").await < 100_000.0;
    wait_until("a new replica would need a checkpoint", has_purged).await;
    let leads = |all: &[PartitionView]| all[0].primary().is_some_and(|primary| primary.path == damaged.path);
    cluster.wait_for_partitions("s", "the damaged replica leads again", leads).await.remove(0)
}

#[tokio::test]
async fn a_primary_whose_checkpoint_meets_damage_steps_down_and_the_move_ends() {
    let mut cluster = Cluster::builder().flag("--log-retention", "1k").start(4).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let partition = damage_primary(&mut cluster).await;
    let damaged = partition.primary().unwrap().path.clone();
    let backup = partition.replicas.iter().find(|replica| replica.role != ReplicaRole::Primary).unwrap();
    let from = cluster.index_of(&backup.node);
    let to = outsider(&cluster, &partition);
    relocate(&cluster, &partition, from, to).await.expect(202);
    let mended = |all: &[PartitionView]| {
        let is_rebuilt = all[0].replicas.iter().all(|replica| replica.path != damaged);
        is_rebuilt && all[0].moves.is_empty() && holders(&all[0]).contains(&cluster[to].name)
    };
    cluster.wait_for_partitions("s", "the move has ended, and the primary is rebuilt", mended).await;
    cluster[0].wait_for_event(ClusterEventKind::ReplicaDown, "damaged").await;
    assert_eq!(cluster[to].read_all(T, json!({"limit": 1000})).await.len(), 500);
    cluster.verify("s").await;
}

#[tokio::test]
async fn an_only_copy_that_cannot_be_moved_says_why_and_goes_on_taking_writes() {
    let mut cluster = Cluster::builder().flag("--log-retention", "1k").start(2).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 0})).await;
    let partition = damage_primary(&mut cluster).await;
    let to = outsider(&cluster, &partition);
    relocate(&cluster, &partition, 1 - to, to).await.expect(202);
    let finding = cluster[to].wait_for_finding(Health::Degraded, Cause::Checkpoint).await;
    assert!(finding.detail.contains("damaged"), "{finding:?}");
    cluster[to].put(format!("{T}/entries/new?timeout=50s"), "{}").await.expect(201);
}

fn damage_table(replica: &str) {
    let files = files_beneath(Path::new(replica));
    let table = files.into_iter().max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = std::fs::read(&table).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 0xff;
    std::fs::write(table, bytes).unwrap();
}

pub fn files_beneath(dir: &Path) -> Vec<std::path::PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_beneath(&path) } else { vec![path] }).collect()
}

pub fn largest_log(node: &Node) -> std::path::PathBuf {
    let logs = files_beneath(&node.data.join("log"))
        .into_iter()
        .filter(|file| file.extension().is_some_and(|it| it == "log"));
    logs.max_by_key(|file| file.metadata().unwrap().len()).unwrap()
}

fn damage_log(node: &mut Node) {
    node.kill();
    let file = largest_log(node);
    let mut bytes = std::fs::read(&file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 0xff;
    std::fs::write(file, bytes).unwrap();
}

#[tokio::test]
async fn a_node_whose_log_is_damaged_refills_by_itself_unless_it_has_an_only_copy() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    let writers = Writers::start(cluster.handles(), T);
    writers.progress(200).await;
    let old = files_beneath(&cluster[0].data.join("spaces/s"));
    damage_log(&mut cluster[0]);
    cluster[0].join.clear();
    cluster[0].start().await;
    assert!(cluster[0].log().contains("refilled from its peers"));
    assert!(old.iter().all(|file| !file.exists()));
    wait_whole(&cluster, None).await;
    writers.stop().await.assert_kept(&cluster[0]).await;
    cluster.verify("s").await;

    cluster.create_space("single", json!({"partitions": 3, "backups": 0})).await;
    damage_log(&mut cluster[1]);
    cluster[1].start_and_wait_exit().await.fails_with(&["damaged", "the only copy", "single"]);
    assert!(cluster[1].data.join("spaces/single").exists());
}

#[tokio::test]
async fn a_node_whose_log_is_damaged_before_it_knows_the_members_refills_too() {
    let mut cluster = Cluster::start(3).await;
    cluster.add_node().await;
    damage_log(&mut cluster[3]);
    std::fs::remove_file(cluster[3].data.join("metadata.bin")).unwrap();
    cluster[3].start().await;
    assert!(cluster[3].log().contains("refilled from its peers"));
    cluster.wait_all_up().await;
}
