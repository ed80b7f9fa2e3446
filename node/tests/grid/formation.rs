//! Forming and joining a cluster, and who is refused.

use tiergrid_api::{Cause, Health};

use crate::harness::*;

const ENTRY: &str = "/v1/spaces/s/types/t/entries/1";

async fn assert_one_cluster(cluster: &Cluster) {
    cluster.wait_all_up().await;
    let id = cluster.view().await.id;
    let expected: Vec<_> = cluster.iter().map(|node| json!([node.name, node.url(), "up"])).collect();
    for node in cluster.iter() {
        eventually("every node is listed with its URL", async || {
            let view = node.get("/v1/cluster").await.ok();
            let nodes = view["nodes"].as_array().unwrap().iter();
            let listed: Vec<_> =
                nodes.map(|node| json!([node["name"], node["url"], node["state"]])).collect();
            if listed == expected && view["id"] == *id { Ok(()) } else { Err(view) }
        })
        .await;
    }
}

#[tokio::test]
async fn fresh_nodes_that_list_each_other_form_one_cluster_once_all_answer() {
    let mut cluster = Cluster::builder().prepare(3).await;
    for node in &mut cluster[..2] {
        node.spawn();
        node.wait_alive().await;
    }
    cluster[0].put("/v1/spaces/s?timeout=1s", "{}").await.refused(ErrorCode::Unavailable);
    for node in &cluster[..2] {
        node.get("/readyz").await.expect(503);
        let finding = node.wait_for_finding(Health::Unavailable, Cause::NoCoordinator).await;
        assert!(finding.detail.contains("has not joined"), "{finding:?}");
        eventually("it warns that it waits", async || {
            let log = node.log();
            let warns = |line: &str| line.contains("WARN") && line.contains("waiting until a node of --join");
            if log.lines().any(warns) { Ok(()) } else { Err(log) }
        })
        .await;
    }
    cluster.start_all().await;
    assert_one_cluster(&cluster).await;
    cluster[2].get("/v1/spaces/s").await.refused(ErrorCode::SpaceNotFound);
}

#[tokio::test]
async fn a_fresh_node_joins_the_cluster_of_any_node_that_it_lists() {
    let mut cluster = Cluster::start(1).await;
    assert_eq!(cluster.view().await.coordinator.unwrap().as_str(), "n1");
    cluster.create_space("s", json!({"partitions": 1})).await;
    cluster[0].put(ENTRY, "{}").await.expect(201);
    cluster.add_node().await;

    // The list need not have the founder, and may have nodes that do not answer.
    let member = cluster[1].peer;
    let silent = free_address();
    let third = cluster.prepare_node();
    third.join = vec![silent, third.peer, member];
    third.start().await;
    assert_one_cluster(&cluster).await;
    cluster[2].get(ENTRY).await.ok();
}

#[tokio::test]
async fn the_default_of_backups_is_raised_when_a_third_node_joins() {
    let mut cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    cluster.create_space("stated", json!({"partitions": 1, "backups": 0})).await;
    let writers = Writers::start(cluster.handles(), "/v1/spaces/s/types/t");
    writers.progress(50).await;
    cluster.add_node().await;
    assert_eq!(cluster[1].get("/v1/spaces/s").await.ok()["backups"], 0);

    cluster.add_node().await;
    let copied = |all: &[PartitionView]| all.iter().all(|partition| partition.replicas.len() == 3);
    cluster.wait_for_partitions("s", "each partition has three replicas", copied).await;
    cluster.verify("s").await;
    assert_eq!(cluster[2].get("/v1/spaces/s").await.ok()["backups"], 2);
    assert_eq!(cluster[2].get("/v1/spaces/stated").await.ok()["backups"], 0);

    let written = writers.stop().await;
    cluster[0].kill();
    written.assert_kept(&cluster[1]).await;
    cluster[1].delete("/v1/spaces/s").await.ok();
}

#[tokio::test]
async fn the_same_flags_resume_and_so_do_other_ports() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    let version = cluster[0].put(ENTRY, "{}").await.version();
    let id = cluster.view().await.id;

    cluster.kill_all();
    cluster.start_all().await;
    assert_eq!(cluster[1].get(ENTRY).await.version(), version);

    cluster[2].stop().await;
    cluster[2].change_ports().start().await;
    assert_one_cluster(&cluster).await;

    cluster.kill_all();
    let peers: Vec<_> = cluster.iter_mut().map(|node| node.change_ports().peer).collect();
    cluster.iter_mut().for_each(|node| node.join.clone_from(&peers));
    cluster.start_all().await;
    assert_one_cluster(&cluster).await;
    assert_eq!(cluster.view().await.id, id);
    assert!(cluster[2].put(ENTRY, "{}").await.expect(200).version() > version);
}

#[tokio::test]
async fn a_second_process_on_a_data_directory_is_refused_by_name() {
    let mut cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let data = cluster[0].data.clone();
    let pid = cluster[0].process().id();
    let intruder = cluster.prepare_node();
    intruder.data.clone_from(&data);
    intruder.start_and_wait_exit().await.fails_with(&[data.to_str().unwrap(), "n1", &pid.to_string()]);
    cluster[0].put(ENTRY, "{}").await.expect(201);

    cluster[0].stop().await;
    cluster[1].start_and_wait_exit().await.fails_with(&["n1", "n2"]);
    cluster[0].start().await;
    cluster[0].get(ENTRY).await.ok();
}

#[tokio::test]
async fn a_node_of_another_cluster_is_refused_by_name() {
    let ours = Cluster::start(1).await;
    let mut theirs = Cluster::builder().prepare(1).await;
    theirs[0].name = "stranger".into();
    theirs.start_all().await;
    theirs.create_space("s", json!({"partitions": 1})).await;
    theirs[0].put(ENTRY, "{}").await.expect(201);
    theirs[0].stop().await;

    theirs[0].join = vec![ours[0].peer];
    theirs[0].start_and_wait_exit().await.fails_with(&["n1", "cluster"]);
    assert_one_cluster(&ours).await;

    theirs[0].join.clear();
    theirs[0].start().await;
    theirs[0].get(ENTRY).await.ok();
}

#[tokio::test]
async fn a_name_that_a_live_node_has_is_refused() {
    let mut cluster = Cluster::start(1).await;
    let namesake = cluster.prepare_node();
    namesake.name = "n1".into();
    namesake.start_and_wait_exit().await.fails_with(&["n1", "--name"]);
    assert_eq!(cluster.view().await.nodes[0].url, cluster[0].url());
}
