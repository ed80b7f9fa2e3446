//! When something goes wrong, the health, the probes, the metrics, the log and the events say what.

use tiergrid_api::{Cause, ClusterEventKind as Kind, Health};

use crate::harness::*;
use crate::moves::{T, fill, outsider, relocate};

async fn metric_is(node: &Http, sample: &str) -> bool {
    node.get("/metrics").await.text().lines().any(|line| line == sample)
}

#[tokio::test]
async fn survivors_report_deaths_a_lost_majority_and_the_recovery() {
    let mut cluster = Cluster::start(4).await;
    cluster.create_space("s", json!({"partitions": 8})).await;
    cluster[0].wait_healthy().await;
    cluster[2].kill();
    let degraded = cluster[0].wait_for_finding(Health::Degraded, Cause::NodeDown).await;
    assert_eq!(degraded.node.unwrap().as_str(), "n3");
    cluster[0].wait_for_event(Kind::PrimaryChanged, "because n3 fell silent").await;
    cluster[3].kill();

    let outage = cluster[1].wait_for_finding(Health::Unavailable, Cause::NoMajority).await;
    assert!(outage.detail.contains("without n3, n4") && !outage.partitions.is_empty(), "{outage:?}");
    for survivor in &cluster[..2] {
        for words in [["peer lost", "node=n3"], ["peer lost", "node=n4"], ["majority lost", "without n3, n4"]]
        {
            survivor.wait_for_line(&words).await;
        }
        assert!(!metric_is(survivor, r#"tiergrid_unavailable_partitions{space="s"} 0"#).await);
    }
    let down = cluster.view().await.nodes.remove(3);
    assert!(down.build.is_some() && down.uptime_seconds.is_none(), "{down:?}");

    cluster.start_all().await;
    cluster[0].wait_healthy().await;
    for survivor in &cluster[..2] {
        for words in [["peer back", "node=n3"], ["peer back", "node=n4"], ["majority regained", "space=s"]] {
            survivor.wait_for_line(&words).await;
        }
        assert!(survivor.log().matches("majority lost").count() <= 2, "{}", survivor.log());
        let gauge = r#"tiergrid_unavailable_partitions{space="s"} 0"#;
        wait_until("the gauge falls", async || metric_is(survivor, gauge).await).await;
    }
    assert!(cluster.view().await.nodes[3].since > down.since);

    // A node that was dead has fetched the events that it missed, and keeps it when no other is left to ask.
    cluster[3].wait_for_event(Kind::MajorityRegained, "").await;
    cluster[3].stop().await;
    cluster.kill_all();
    cluster[3].spawn();
    cluster[3].wait_alive().await;
    let events = cluster[3].cluster_events().await;
    assert!(events.is_sorted_by_key(|event| event.time));
    let mut kinds = events.iter().map(|event| event.kind);
    for kind in
        [Kind::SpaceCreated, Kind::PeerLost, Kind::MajorityLost, Kind::MajorityRegained, Kind::NodeStopping]
    {
        assert!(kinds.any(|it| it == kind), "{kind:?} in {events:#?}");
    }
}

#[tokio::test]
async fn a_move_a_hand_over_and_a_slow_query_are_recorded() {
    let mut cluster = Cluster::builder().flag("--slow-query", "1ms").start(4).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    fill(&cluster[0], "t", 2000).await;
    for _ in 0..3 {
        cluster[0].post(format!("{T}/count?timeout=50s"), json!({"where": "text = 'private'"})).await.ok();
    }
    let slow = cluster[0].wait_for_event(Kind::SlowQuery, "a query took").await;
    assert_eq!(slow.space.unwrap().as_str(), "s");
    assert!(
        cluster
            .iter()
            .all(|node| !node.log().contains("private") && node.log().matches("slow query").count() < 2)
    );

    let partition = cluster.wait_settled("s").await.remove(0);
    let from = cluster.index_of(&partition.primary().unwrap().node);
    let to = outsider(&cluster, &partition);
    relocate(&cluster, &partition, from, to).await.expect(202);
    let route = format!("from {} to {}", cluster[from].name, cluster[to].name);
    let started = cluster[to].wait_for_event(Kind::MoveStarted, &route).await;
    let ended = cluster[to].wait_for_event(Kind::MoveEnded, &cluster[to].name).await;
    assert!(
        started.time <= ended.time
            && (started.partition, ended.partition) == (Some(partition.id), Some(partition.id))
    );
    cluster[to].wait_for_event(Kind::PrimaryChanged, "its replica is moving away").await;

    let primary = cluster.primary_of("s", "any").await;
    cluster[primary].stop().await;
    cluster[primary].wait_for_line(&["primary changed", "it is stopping"]).await;
}

#[tokio::test]
async fn one_partition_without_a_majority_takes_no_node_out_of_traffic() {
    let mut cluster = Cluster::start(5).await;
    cluster.create_space("s", json!({"partitions": 2, "backups": 4})).await;
    cluster.create_space("frail", json!({"partitions": 1, "backups": 2})).await;
    let holders = cluster.partitions("frail").await.remove(0).replicas;
    let [first, second, survivor] = [0, 1, 2].map(|at| cluster.index_of(&holders[at].node));
    cluster[first].kill();
    cluster[second].kill();
    wait_until("no other node may be restarted", async || {
        cluster[survivor].get("/readyz").await.status == 503
    })
    .await;
    cluster[survivor].put(format!("{T}/entries/1?timeout=50s"), "{}").key("1").await.expect(201);
    for node in cluster.iter().filter(|node| node.is_running()) {
        wait_until("it is fit for traffic", async || node.get("/trafficz").await.is_success()).await;
    }
    let health =
        async || cluster[survivor].health().await.spaces.iter().map(|it| it.health).collect::<Vec<_>>();
    wait_until("only one space is out", async || health().await == [Health::Unavailable, Health::Degraded])
        .await;

    let others: Vec<_> = (0..5).filter(|node| *node != survivor && cluster[*node].is_running()).collect();
    others.into_iter().for_each(|node| cluster[node].kill());
    wait_until("a node that reaches nothing is unfit", async || {
        cluster[survivor].get("/trafficz").await.text().contains("no primary and no coordinator")
    })
    .await;
}

#[tokio::test]
async fn a_partition_whose_only_replica_cannot_start_is_unavailable_in_the_metrics_too() {
    let mut cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    let path = cluster.partitions("s").await.remove(1).replicas.remove(0).path;
    cluster[0].stop().await;
    std::fs::rename(&path, cluster.dir().join("unmounted")).unwrap();
    cluster[0].spawn();
    cluster[0].wait_alive().await;
    let finding = cluster[0].wait_for_finding(Health::Unavailable, Cause::ReplicaDown).await;
    assert!(finding.detail.contains("mount its storage again"), "{finding:?}");
    let gauge = r#"tiergrid_unavailable_partitions{space="s"} 1"#;
    wait_until("the gauge rises", async || metric_is(&cluster[0], gauge).await).await;
    std::fs::rename(cluster.dir().join("unmounted"), &path).unwrap();
    cluster[0].wait_healthy().await;
}
