//! The commands on the cluster and its spaces.

use super::{command, fails, json_of, run};
use crate::harness::*;

#[tokio::test]
async fn a_space_is_created_altered_and_dropped_only_on_purpose() {
    let cluster = Cluster::start(1).await;
    let created = json_of(&cluster, "space create s --partitions 2 --set storage.fsync=false").await;
    assert_eq!((&created["partitions"], &created["storage"]["fsync"]), (&json!(2), &json!(false)));
    fails(&cluster, "space create s", 4, "--if-missing").await;
    run(&cluster, "space create s --partitions 3 --if-missing").await.ok();
    fails(&cluster, "space create u --set partitons=2", 7, "did you mean `partitions`").await;
    fails(&cluster, "space alter s --partitions 3", 4, "fixed at creation").await;
    fails(&cluster, "space alter u --backups 0", 3, "space_not_found").await;
    run(&cluster, "space alter s --backups 0").await.ok();

    run(&cluster, "put s t 1 {}").await.ok();
    assert_eq!(
        run(&cluster, "space list").await.ok(),
        "SPACE  PARTITIONS  BACKUPS  ENTRIES  HEALTH\n\
         s               2        0        1  healthy\n"
    );
    assert!(run(&cluster, "space describe s").await.ok().contains("storage.fsync"));
    assert_eq!(json_of(&cluster, "space describe s").await["placement"][1]["replicas"][0]["role"], "primary");

    fails(&cluster, "space drop s", 2, "delete the space s with its 1 entry: pass --yes").await;
    run(&cluster, "get s t 1").await.ok();
    run(&cluster, "space drop s --yes").await.ok();
    assert_eq!(json_of(&cluster, "space list").await, json!({"spaces": []}));
}

#[tokio::test]
async fn status_and_its_exit_code_follow_the_clusters_health() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 3})).await;
    wait_until("all is well", async || {
        let shown = run(&cluster, "status").await.stdout;
        shown.contains("coordinator") && shown.ends_with("the cluster is healthy, at version 2\n")
    })
    .await;
    assert_eq!(run(&cluster, "verify s").await.ok(), "the replicas of s agree\n");
    let node = &json_of(&cluster, "status").await["nodes"][0];
    assert!(node["build"] == env!("CARGO_PKG_VERSION") && node["uptime_seconds"].is_u64(), "{node}");

    cluster[2].kill();
    cluster.wait_settled("s").await;
    wait_until("the space is degraded", async || {
        run(&cluster, "space list --json").await.stdout.contains(r#""health":"degraded""#)
    })
    .await;
    let findings = json_of(&cluster, "status").await["findings"].clone();
    let names_n3 = |finding: &Value| finding["cause"] == "node_down" && finding["node"] == "n3";
    assert!(findings.as_array().unwrap().iter().any(names_n3), "{findings}");

    cluster[1].kill();
    eventually("the lost majority is named", async || {
        let ended = run(&cluster, "status").await;
        let is_named =
            ended.stdout.contains("no_majority") && ended.stderr.contains("no majority without n2, n3");
        (is_named && ended.status.code() == Some(5)).then_some(()).ok_or(ended)
    })
    .await;
    cluster[0].kill();
    fails(&cluster, "status", 5, "tiergrid dev").await;
}

#[tokio::test]
async fn status_names_the_node_that_holds_the_version_back() {
    let mut cluster = Cluster::builder().prepare(2).await;
    cluster[1].flag("--cluster-version", 1);
    cluster.start_all().await;
    wait_until("it is named", async || {
        let shown = run(&cluster, "status").await.stdout;
        shown.ends_with("at version 1; version 2 is held back by n2 (--cluster-version)\n")
    })
    .await;
}

/// Answers as a node of build 0.1.0 does whose only partition has no primary.
async fn first_build(listener: tokio::net::TcpListener) {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    let node =
        json!({"name": "n1", "url": "http://127.0.0.1:1", "state": "up", "replicas": 1, "voter": true});
    let mut space = serde_json::to_value(tiergrid_api::SpaceSettings::default()).unwrap();
    (space["name"], space["partitions"], space["backups"]) = ("s".into(), 1.into(), 0.into());
    loop {
        let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
        let Ok(Some(first)) = lines.next_line().await else { continue };
        while lines.next_line().await.is_ok_and(|line| line.is_some_and(|line| !line.is_empty())) {}
        let (status, body) = match first.split([' ', '?']).nth(1).unwrap() {
            "/readyz" | "/healthz" => (200, json!({})),
            "/v1/cluster" => (200, json!({"id": "c", "coordinator": "n1", "nodes": [node]})),
            "/v1/spaces" => (200, json!({"spaces": [space]})),
            "/v1/spaces/s/partitions" => (200, json!({"partitions": [{"id": 0, "replicas": []}]})),
            _ => (404, json!({"code": "not_found", "detail": "there is no route"})),
        };
        let reply = format!("HTTP/1.1 {status} \r\nconnection: close\r\n\r\n{body}");
        // The command may have ended already.
        let _ = lines.get_mut().write_all(reply.as_bytes()).await;
    }
}

#[tokio::test]
async fn the_commands_make_do_with_a_node_of_the_first_build() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap().to_string();
    tokio::spawn(first_build(listener));
    let run = async |line: &str| Process::run(tiergrid(line.split(' ')).args(["--url", &url])).await;

    let status = run("status").await;
    status.fails_with(&["partitions have no primary in 1 space"]);
    assert!(
        status.stdout.contains("unavailable, at version 1") && status.status.code() == Some(5),
        "{status:?}"
    );
    assert_eq!(run("ready --traffic").await.ok(), "ready\n");
    run("events").await.fails_with(&["upgrade it"]);
}

#[tokio::test]
async fn events_are_filtered_and_followed() {
    let cluster = Cluster::start(1).await;
    let details = async |flags: &str, field: &str| {
        let reply = json_of(&cluster, &format!("events {flags}")).await;
        Vec::from_iter(reply["events"].as_array().unwrap().iter().map(|event| event[field].clone()))
    };
    for space in ["a", "b"] {
        cluster.create_space(space, json!({"partitions": 1})).await;
    }
    cluster[0].delete("/v1/spaces/a").await.ok();
    wait_until("the drop is recorded", async || {
        details("--space a", "kind").await.contains(&json!("space_dropped"))
    })
    .await;
    assert!(details("--space b", "space").await.iter().all(|space| space == "b"));
    assert_eq!(details("--space a", "kind").await[0], "space_created");
    assert_eq!(details("--space a --limit 1", "kind").await, ["space_dropped"]);
    assert!(details("--node n1 --since 1h", "kind").await.contains(&json!("node_started")));
    assert!(
        details("--node n2", "kind").await.is_empty()
            && details("--space a --since 1ms", "kind").await.is_empty()
    );
    assert!(details("", "time").await.iter().map(Value::as_str).is_sorted());
    let table = run(&cluster, "events").await.ok();
    assert!(table.starts_with("TIME") && table.contains("it runs build"), "{table}");

    let follower =
        Process::spawn(&mut command(&cluster, "events --follow --json"), &cluster.dir().join("follower"));
    wait_until("it has begun", async || follower.stdout().contains("space_dropped")).await;
    cluster[0].delete("/v1/spaces/b").await.ok();
    wait_until("it prints the new event", async || follower.stdout().matches("space_dropped").count() == 2)
        .await;
    assert_eq!(follower.stdout().matches("node_started").count(), 1);
}

#[tokio::test]
async fn ready_waits_for_a_node_that_does_not_listen_yet_and_gives_the_last_reason() {
    let mut cluster = Cluster::builder().prepare(2).await;
    let first = cluster[0].url().to_owned();
    let waiter = Process::spawn(&mut command(&cluster, "ready --wait 2m"), &cluster.dir().join("waiter"));
    fails(&cluster, "ready --wait 300ms", 5, "not ready after 300ms").await;
    fails(&cluster, "ready --wait 2m --url ftp://127.0.0.1", 7, "not an http").await;

    cluster[0].spawn();
    cluster[0].wait_alive().await;
    fails(&cluster, &format!("ready --wait 300ms --traffic --url {first}"), 5, "still finding its cluster")
        .await;
    cluster[1].spawn();
    assert_eq!(waiter.finish().await.ok(), "ready\n");
}

#[tokio::test]
async fn a_node_with_one_leaderless_partition_is_fit_for_traffic_and_not_ready() {
    const BOTH_PROBES: &str = "/trafficz?after=ready";
    let mut cluster = Cluster::start(5).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 2})).await;
    let holders: Vec<_> =
        cluster.partitions("s").await[0].replicas.iter().map(|it| cluster.index_of(&it.node)).collect();
    cluster.create_space("wide", json!({"partitions": 1, "backups": 4})).await;
    let survivor = cluster[holders[0]].http();
    wait_until("it has been ready", async || survivor.get(BOTH_PROBES).await.is_success()).await;
    holders[1..].iter().for_each(|holder| cluster[*holder].kill());

    let url = survivor.url();
    wait_until("it is not ready", async || {
        run(&cluster, &format!("ready --url {url}")).await.stderr.contains("`s`")
    })
    .await;
    run(&cluster, &format!("ready --traffic --wait 50s --url {url}")).await.ok();
    wait_until("it stays in service", async || survivor.get(BOTH_PROBES).await.is_success()).await;

    // After a restart it must first be ready again, or a rolling update would go on.
    cluster[holders[0]].kill();
    cluster[holders[0]].spawn();
    run(&cluster, &format!("ready --traffic --wait 50s --url {url}")).await.ok();
    survivor.get(BOTH_PROBES).await.refused(ErrorCode::Unavailable);
    survivor.get("/trafficz?after=lunch").await.refused(ErrorCode::InvalidRequest);
}

#[tokio::test]
async fn bench_measures_every_kind_of_request_and_notices_wrong_answers() {
    let cluster = Cluster::start(3).await;
    cluster.create_space("bench", json!({"partitions": 3})).await;
    let bench = "bench --keys 200 --connections 4 --duration 1s --warmup 0s";
    let missing =
        fails(&cluster, &format!("{bench} --preload never --reads 100 --json"), 1, "wrong answers").await;
    assert_eq!(serde_json::from_str::<Value>(&missing.stdout).unwrap()["total"]["operations"], 0);

    for (flags, batch) in
        [("--distribution zipfian --consistency quorum", 1), ("--batch 5 --threads 2 --value-size 1k", 5)]
    {
        let report = json_of(&cluster, &format!("{bench} {flags}")).await;
        let total = |figure: &str| report["total"][figure].as_u64().unwrap();
        assert!(report["direct"] == true && total("requests") > 0, "{report}");
        assert_eq!(total("operations"), total("requests") * batch);
    }
    assert_eq!(cluster[0].get("/v1/spaces/bench/types/bench/entries/0000000199").await.body.len(), 1024);
}

#[tokio::test]
async fn relocate_and_drain_move_a_replica_with_its_entries() {
    let cluster = Cluster::start(2).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 0})).await;
    run(&cluster, "put s t 1 {}").await.ok();
    let home = cluster.primary_of("s", "1").await;
    let from = &cluster[home].name;
    let to = &cluster[1 - home].name;
    let holder =
        async || json_of(&cluster, "space describe s").await["placement"][0]["replicas"][0]["node"].clone();

    run(&cluster, &format!("relocate s 0 --from {from} --to {to}")).await.ok();
    wait_until("it has moved", async || holder().await == **to).await;
    run(&cluster, &format!("drain {to}")).await.ok();
    wait_until("it has moved back", async || holder().await == **from).await;
    run(&cluster, "get s t 1").await.ok();
    fails(&cluster, &format!("forget {to}"), 2, "pass --yes").await;
    fails(&cluster, "drain n9", 3, "n9").await;
}

#[tokio::test]
async fn metrics_are_filtered_by_name() {
    let cluster = Cluster::start(1).await;
    let all = json_of(&cluster, "metrics --node n1").await;
    let name = all[0]["name"].as_str().unwrap();
    let some = run(&cluster, &format!("metrics {name}")).await.ok();
    assert!(!some.is_empty() && some.lines().all(|line| line.contains(name)), "{some}");
    fails(&cluster, "metrics --node n2", 3, "did you mean `n1`").await;
}

#[tokio::test]
async fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(Process::run(&mut tiergrid(["completions", shell])).await.ok().contains("relocate"));
    }
}
