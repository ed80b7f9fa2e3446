//! A copy of a data directory, or an earlier state of one, never passes for its node.

use std::path::Path;
use std::process::Command;

use tiergrid_api::{ClusterEventKind, Health};

use crate::harness::*;
use crate::moves::T;

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

fn incarnation(node: &Node) -> Value {
    serde_json::from_slice::<Value>(&std::fs::read(node.data.join("node.json")).unwrap()).unwrap()["id"]
        .take()
}

async fn write(node: &Http, id: &str) {
    node.put(format!("{T}/entries/{id}?timeout=50s"), "{}").key(id).await.expect(201);
}

/// A running cluster, and stopped copies of its nodes that list only each other.
async fn original_and_copies() -> (Cluster, Cluster) {
    let mut original = Cluster::start(3).await;
    original.create_space("s", json!({"partitions": 3})).await;
    write(&original[0], "before").await;
    original.kill_all();
    let copies = Cluster::builder().prepare(3).await;
    original.iter().zip(copies.iter()).for_each(|(node, its_copy)| copy(&node.data, &its_copy.data));
    original.start_all().await;
    (original, copies)
}

#[tokio::test]
async fn copies_are_refused_by_name_and_leave_the_original_alone() {
    let (mut original, mut copies) = original_and_copies().await;
    let writers = Writers::start(original.handles(), T);
    for node in copies.iter_mut() {
        let name = node.name.clone();
        node.start_and_wait_exit().await.fails_with(&[
            &name,
            "a copy or an earlier state",
            "in use at",
            "tiergrid fork",
        ]);
    }

    // Nor does one whose log was torn in the copying, which would ask to be refilled in its original's place.
    std::fs::write(copies[0].data.join("log/CURRENT"), "torn").unwrap();
    copies[0].start_and_wait_exit().await.fails_with(&["in use at"]);
    // Nor the clone of a machine, which has kept the address that it gives to its peers.
    copies[1]
        .flag("--peer-advertise", original[1].peer)
        .start_and_wait_exit()
        .await
        .fails_with(&["in use at"]);

    // With its original down, a copy is known only by what the others have seen. It is not emptied either.
    original[2].kill();
    let before = incarnation(&copies[2]);
    for _ in 0..2 {
        copies[2].start_and_wait_exit().await.fails_with(&["n3", "has seen", "the cluster knows node n3 at"]);
    }
    assert_eq!(incarnation(&copies[2]), before);
    original[2].start().await;
    assert_eq!(incarnation(&original[2]), before);
    writers.progress(30).await;
    writers.stop().await.assert_kept(&original[2]).await;
    original[0].wait_healthy().await;
    original.verify("s").await;
}

#[tokio::test]
async fn forked_copies_make_a_cluster_of_their_own() {
    let (original, mut copies) = original_and_copies().await;
    let fork = async |node: &Node| {
        Process::run(&mut tiergrid(["fork", node.data.to_str().unwrap(), "--label", "staging", "--yes"]))
            .await
    };
    fork(&original[0]).await.fails_with(&["stop the node first"]);
    copies[1].start_and_wait_exit().await.fails_with(&["tiergrid fork"]);
    for node in [0, 1, 2, 0] {
        assert!(fork(&copies[node]).await.ok().contains("n1, n2, n3"));
    }
    copies.start_all().await;
    assert_ne!(copies.view().await.id, original.view().await.id);
    for (cluster, own, foreign) in [(&original, "real", "staged"), (&copies, "staged", "real")] {
        write(&cluster[1], own).await;
        cluster[2].get(format!("{T}/entries/before?timeout=50s")).await.expect(200);
        cluster[2].get(format!("{T}/entries/{foreign}?timeout=50s")).await.expect(404);
        cluster[0].wait_healthy().await;
        cluster.verify("s").await;
    }
}

#[tokio::test]
async fn a_fork_is_refused_where_both_clusters_would_write_the_same_paths() {
    let mut cluster = Cluster::builder().flag("--storage-root", "{dir}").start(1).await;
    cluster
        .create_space("s", json!({"partitions": 1, "storage": {"main_path": cluster.dir().join("disk")}}))
        .await;
    cluster[0].stop().await;
    let args = ["fork", cluster[0].data.to_str().unwrap(), "--label", "staging", "--yes"];
    Process::run(&mut tiergrid(args)).await.fails_with(&["both clusters would write: s", "--paths-copied"]);
    Process::run(tiergrid(args).arg("--paths-copied")).await.ok();
}

#[tokio::test]
async fn a_directory_that_is_rolled_back_is_refilled_as_a_new_incarnation() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    let writers = Writers::start(cluster.handles(), T);
    for (node, is_snapshot_of_running) in [(2, false), (1, true)] {
        let snapshot = cluster.dir().join("snapshot");
        let before = incarnation(&cluster[node]);
        writers.progress(20).await;
        if is_snapshot_of_running {
            cluster[node].pause();
            copy(&cluster[node].data, &snapshot);
            cluster[node].resume();
        } else {
            cluster[node].kill();
            copy(&cluster[node].data, &snapshot);
            cluster[node].start().await;
        }
        writers.progress(50).await;
        cluster.verify("s").await;
        cluster[node].kill();
        cluster[node].wipe();
        std::fs::rename(snapshot, &cluster[node].data).unwrap();
        cluster[node].start().await;
        assert_ne!(incarnation(&cluster[node]), before);
        assert!(cluster[node].log().contains("an earlier state"));
        let partitions = cluster[node].get("/v1/spaces/s/partitions").await.ok();
        assert!(
            !partitions.to_string().contains("joining"),
            "it was ready before its refill had ended: {partitions}"
        );
        let view = cluster[node].get("/v1/cluster").await.ok();
        assert_eq!(view["nodes"][node]["replicas"], 2, "it was ready before its refill had begun");
        cluster[0].wait_healthy().await;
    }
    cluster[0].wait_for_event(ClusterEventKind::Refill, "is rebuilt on n2").await;
    writers.stop().await.assert_kept(&cluster[0]).await;
    cluster.verify("s").await;
}

#[tokio::test]
async fn a_rolled_back_directory_gives_no_majority_to_a_node_that_knows_better() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let snapshot = cluster.dir().join("snapshot");
    cluster[2].kill();
    copy(&cluster[2].data, &snapshot);
    cluster[2].start().await;
    cluster[0].wait_healthy().await;

    // Only n2 and n3 have this write, and n3 then forgets it.
    cluster[0].stop().await;
    write(&cluster[1], "acknowledged").await;
    cluster.kill_all();
    cluster[2].wipe();
    std::fs::rename(snapshot, &cluster[2].data).unwrap();
    cluster[0].spawn();
    cluster[0].wait_alive().await;
    cluster[2].start_and_wait_exit().await.fails_with(&["node n1 has seen", "no coordinator"]);
    assert_eq!(cluster[0].health().await.health, Health::Unavailable);

    cluster[1].start().await;
    cluster[2].start().await;
    cluster[2].get(format!("{T}/entries/acknowledged?timeout=50s")).await.expect(200);
}
