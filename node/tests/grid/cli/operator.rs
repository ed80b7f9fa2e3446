//! The commands on the cluster and its spaces.

use super::{fails, json_of, run};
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
    assert!(run(&cluster, "status").await.ok().contains("coordinator"));
    assert_eq!(run(&cluster, "verify s").await.ok(), "the replicas of s agree\n");

    cluster[2].kill();
    cluster.wait_settled("s").await;
    wait_until("the space is degraded", async || {
        run(&cluster, "status --json").await.stdout.contains(r#""health":"degraded""#)
    })
    .await;
    cluster[1].kill();
    wait_until("no primary is left", async || run(&cluster, "status").await.status.code() == Some(5)).await;
    cluster[0].kill();
    fails(&cluster, "status", 5, "tiergrid dev").await;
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
    let (from, to) = (&cluster[home].name, &cluster[1 - home].name);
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
