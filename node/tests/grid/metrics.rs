//! What `/metrics` and `/v1/cluster/metrics` tell. `../outside/check.py` has promtool check the text.

use std::collections::BTreeSet;

use tiergrid_api::ClusterMetrics;

use crate::harness::*;

const T: &str = "/v1/spaces/s/types/t";

/// The sum of a node's samples whose lines begin so.
pub async fn total(node: &Node, start: &str) -> f64 {
    let text = node.get("/metrics").await.expect(200).text();
    let start = format!("tiergrid_{start}");
    let lines = text.lines().filter(|line| line.starts_with(&start));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

async fn total_of_running(cluster: &Cluster, start: &str) -> f64 {
    let mut sum = 0.0;
    for node in cluster.iter().filter(|node| node.is_running()) {
        sum += total(node, start).await;
    }
    sum
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("tiergrid_")).collect()
}

#[tokio::test]
async fn the_alerts_the_dashboard_the_console_and_the_manual_name_only_metrics_that_exist() {
    let cluster = Cluster::start(1).await;
    let text = cluster[0].get("/metrics").await.expect(200).text();
    let console = cluster[0].get("/console/metrics.js").await.expect(200).text();
    let alerts = include_str!("../../../deploy/monitoring/alerts.yml");
    let dashboard = include_str!("../../../deploy/monitoring/dashboard.json");
    for user in [alerts, dashboard, &console] {
        assert!(names_in(user).len() > 10);
        assert_eq!(&names_in(user) - &names_in(&text), BTreeSet::new());
    }

    let rows =
        include_str!("../../../docs/monitoring.md").lines().filter_map(|line| line.strip_prefix("| `"));
    let listed = rows.flat_map(|row| row.split(" | ").next().unwrap().split('`').step_by(2));
    let listed: BTreeSet<_> =
        listed.filter_map(|name| name.split('{').next()).filter(|name| !name.is_empty()).collect();
    let declared = text.lines().filter_map(|line| line.strip_prefix("# TYPE tiergrid_")?.split(' ').next());
    assert_eq!(listed, declared.collect());
}

#[tokio::test]
async fn requests_are_counted_by_operation_and_status_and_no_path_adds_a_series() {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let node = &cluster[0];
    let syncs = total(&cluster[0], "fsync_duration_seconds_count").await;
    for n in 0..5 {
        node.put(format!("{T}/entries/{n}"), json!({})).await.expect(201);
        node.get(format!("{T}/entries/{n}")).await.expect(200);
        node.get(format!("/v1/spaces/odd{n}/types/odd/entries/odd")).await.expect(404);
        node.get(format!("/odd{n}")).await.expect(404);
    }
    for (series, count) in [
        (r#"requests_total{operation="put_entry",kind="write",status="201"}"#, 5.0),
        (r#"requests_total{operation="get_entry",kind="read",status="200"}"#, 5.0),
        (r#"requests_total{operation="get_entry",kind="read",status="404"}"#, 5.0),
        (r#"requests_total{operation="none",kind="other",status="404"}"#, 5.0),
        (r#"request_duration_seconds_bucket{operation="get_entry",kind="read",le="+Inf"}"#, 10.0),
        (r#"cache_hits_total{space="s"}"#, 5.0),
        (r#"entries{space="s"}"#, 5.0),
    ] {
        assert_eq!(total(node, series).await, count, "{series}");
    }
    assert!(total(node, "fsync_duration_seconds_count").await >= syncs + 5.0);
    for series in
        ["request_duration_seconds_sum", "resident_bytes", "cpu_seconds_total", "disk_free_bytes", "ready"]
    {
        assert!(total(node, series).await > 0.0, "{series}");
    }
    assert!(!node.get("/metrics").await.text().contains("odd"));
}

#[tokio::test]
async fn a_lost_node_shows_as_an_election_as_lag_and_in_the_metrics_of_the_cluster() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let primary = cluster.primary_of("s", "1").await;
    let backup = (primary + 1) % 3;
    let other = (primary + 2) % 3;
    wait_until("all replicas keep up", async || total_of_running(&cluster, "under_replicated").await == 0.0)
        .await;

    cluster[backup].kill();
    for n in 0..20 {
        cluster[primary].put(format!("{T}/entries/{n}"), json!({})).await.expect(201);
    }
    let lag = format!(r#"replication_lag_records{{space="s",peer="{}"}}"#, cluster[backup].name);
    assert!(total(&cluster[primary], &lag).await >= 20.0);
    wait_until("it is missed", async || total(&cluster[primary], "under_replicated").await == 1.0).await;

    let all: ClusterMetrics = cluster[other].get("/v1/cluster/metrics?names=tiergrid_entries").await.parse();
    let entries = |node: usize| Vec::from_iter(all.nodes[node].samples.iter().map(|sample| sample.value));
    assert_eq!([primary, other, backup].map(entries), [vec![20.0], vec![0.0], vec![]]);
    assert!(all.nodes[backup].problem.is_some() && all.nodes[primary].problem.is_none());
    let refusal = cluster[other].get("/v1/cluster/metrics?names=tiergrid_entrys").await;
    assert!(refusal.refused(ErrorCode::InvalidRequest).contains("did you mean `tiergrid_entries`"));

    cluster[primary].kill();
    wait_until("no primary is known", async || total(&cluster[other], "leaderless").await == 1.0).await;
    let won = total(&cluster[other], "elections_won_total").await;
    cluster[backup].start().await;
    wait_until("the longer log wins", async || total(&cluster[other], "elections_won_total").await > won)
        .await;
}

#[tokio::test]
async fn a_move_shows_while_it_lasts_and_its_checkpoint_is_counted() {
    let cluster = Cluster::builder().flag("--log-retention", "64k").flag("--move-rate", "1m").start(2).await;
    cluster.create_space("s", json!({"partitions": 1, "storage": {"compression": "none"}})).await;
    let from = cluster.primary_of("s", "1").await;
    for n in 0..12 {
        cluster[from].put(format!("{T}/entries/{n}"), json!({"pad": "x".repeat(256 << 10)})).await.ok();
    }
    wait_until("the log is purged", async || {
        total(&cluster[from], "redo_log_bytes").await < f64::from(1 << 20)
    })
    .await;
    let (from, to) = (&cluster[from], &cluster[1 - from]);
    from.post("/v1/spaces/s/partitions/0/relocate", json!({"from": from.name, "to": to.name}))
        .await
        .expect(202);
    assert_eq!(total(to, "moves").await, 1.0);
    cluster.wait_settled("s").await;
    wait_until("the move is over", async || total(to, "moves").await == 0.0).await;
    assert!(total(from, "checkpoint_sent_bytes_total").await >= f64::from(2 << 20));
    assert!(total(to, "checkpoints_installed_total").await >= 1.0);
    assert!(total(to, "rocksdb_file_bytes").await >= f64::from(2 << 20));
}

#[tokio::test]
async fn a_stall_of_rocksdb_is_timed_and_stays_counted_after_its_space_is_dropped() {
    let cluster = Cluster::start(1).await;
    let options = "write_buffer_size=65536;level0_file_num_compaction_trigger=1;level0_slowdown_writes_trigger=1;level0_stop_writes_trigger=1";
    cluster.create_space("s", json!({"partitions": 1, "storage": {"column_family_options": options}})).await;
    let node = &cluster[0];
    let document = json!({"pad": "x".repeat(100 << 10)});
    wait_until("a write stalls", async || {
        let writes = (0..16).map(|n| node.put(format!("{T}/entries/{n}"), &document).into_future());
        futures_util::future::join_all(writes).await;
        total(node, "rocksdb_stall_seconds_total").await > 0.0
    })
    .await;
    let stalled = total(node, "rocksdb_stall_seconds_total").await;
    node.delete("/v1/spaces/s").await.ok();
    wait_until("its files are closed", async || total(node, "rocksdb_file_bytes").await == 0.0).await;
    assert!(total(node, "rocksdb_stall_seconds_total").await >= stalled);
}
