//! Backup, restore, inspect and recover.

use std::path::Path;

use super::*;
use crate::repair::files_beneath;

const T: &str = "/v1/spaces/s/types/t";

fn flip_a_bit(file: &Path) {
    let mut bytes = std::fs::read(file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(file, bytes).unwrap();
}

async fn fill(node: &Http, count: usize) {
    let documents =
        (0..count).map(|n| json!({"n": n, "tags": [1, 1, n], "text": "x".repeat(300)}).to_string());
    node.post(format!("{T}/entries"), documents.collect::<Vec<_>>().join("\n")).await.expect(200);
}

#[tokio::test]
async fn a_backup_taken_under_writes_is_restored_whole_into_a_new_cluster() {
    let old = Cluster::start(3).await;
    old.create_space("s", json!({"partitions": 2, "cache": {"size": 77}})).await;
    let routed = "/v1/spaces/s/types/order";
    let declaration =
        json!({"routing": "who", "indexes": [{"fields": ["who", "no"], "unique": true}, {"fields": ["no"]}]});
    old[0].put(routed, declaration).await.expect(200);
    let exact = " {\"who\": \"a/b\",\r\n \"no\": 123456789012345678901234.0, \"s\": \"\\u00e9\u{e9}\"}\n";
    let before = old[0].put(format!("{routed}/entries/x%2F1?lease=2h"), exact).await.expect(201).version();
    let writers = Writers::start(old.handles(), T);
    writers.progress(50).await;
    let written = writers.stop().await;
    let more = Writers::start(old.handles(), "/v1/spaces/s/types/busy");
    more.progress(10).await;
    let saved = json_of(&old, "backup s saved").await;
    drop(more);
    fails(&old, "backup s saved", 4, "not empty").await;
    let dir = old.dir().join("saved").display().to_string();
    assert_eq!(json_of(&old, "inspect saved").await["sound"], true);

    let new = Cluster::start(1).await;
    fails(&new, &format!("restore {dir}"), 7, "--backups 0").await;
    let restored = json_of(&new, &format!("restore {dir} --backups 0 --partitions 3")).await;
    assert_eq!(restored["entries"], saved["entries"]);
    fails(&new, &format!("restore {dir}"), 4, "exists").await;
    assert_eq!(new[0].get("/v1/spaces/s").await.ok()["cache"]["size"], 77);
    assert_eq!(new[0].get(T).await.ok()["entries"], written.acknowledged.len());
    let order = new[0].get(format!("{routed}/entries/x%2F1?routing=a%2Fb")).await.expect(200);
    assert_eq!(order.text(), exact);
    assert!(order.version() > before && written.acknowledged.values().all(|old| order.version() > *old));
    let lease = new[0].read_all(routed, json!({"leases": true})).await[0]["lease"].clone();
    assert!(lease.as_str().unwrap().parse::<tiergrid_api::Span>().unwrap().as_millis() > 7_000_000);
    new[0].put(format!("{routed}/entries/2"), exact).await.refused(ErrorCode::UniqueViolation);

    for file in ["partition-1.jsonl.gz", "backup.json"] {
        flip_a_bit(&Path::new(&dir).join(file));
        fails(&new, &format!("restore {dir} --space other --backups 0"), 7, file).await;
    }
    new[0].get("/v1/spaces/other").await.refused(ErrorCode::SpaceNotFound);
}

#[tokio::test]
async fn all_pages_of_a_backup_show_one_moment_or_it_ends() {
    for driver in ["disk", "memory"] {
        let mut cluster = Cluster::start(3).await;
        cluster.create_space("s", json!({"partitions": 1, "storage": {"driver": driver}})).await;
        fill(&cluster[0], 4000).await;
        let path = "/v1/spaces/s/partitions/0/backup";
        let primary = cluster.primary_of("s", "1").await;
        let other = (primary + 1) % 3;
        let first = cluster[0].post(path, "{}").await.ok();
        let unfinished = cluster[0].post(path, "{}").await.ok();
        cluster[0].post(format!("{T}/clear"), "{}").await.expect(200);
        let last = cluster[other].post(path, json!({"cursor": first["cursor"]})).await.ok();
        let count = |page: &Value| page["entries"].as_array().unwrap().len();
        assert_eq!((count(&first) + count(&last), &last["cursor"]), (4000, &Value::Null));

        cluster[primary].stop().await;
        cluster[other].post(path, json!({"cursor": unfinished["cursor"]})).await.refused(ErrorCode::Conflict);
        json_of(&cluster, "backup s empty").await;
        assert_eq!(json_of(&cluster, "restore empty --space again --backups 0").await["entries"], 0);
    }
}

#[tokio::test]
async fn inspect_describes_a_stopped_replica_changes_nothing_and_finds_damage() {
    let mut cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    cluster.create_space("m", json!({"partitions": 1, "storage": {"driver": "memory"}})).await;
    cluster[0].put(T, json!({"indexes": [{"fields": ["tags"]}]})).await.expect(200);
    fill(&cluster[0], 300).await;
    cluster[0].put(format!("{T}/entries/leased?lease=1h"), "{}").await.expect(201);
    let path = cluster.partitions("s").await[0].replicas[0].path.clone();
    fails(&cluster, &format!("inspect {path}"), 4, "in use by node n1").await;
    fails(&cluster, "inspect .", 3, "is no replica").await;
    cluster[0].stop().await;

    let contents = || -> Vec<_> {
        files_beneath(&cluster[0].data)
            .into_iter()
            .map(|file| (std::fs::read(&file).unwrap(), file))
            .collect()
    };
    let before = contents();
    let replica = &json_of(&cluster, &format!("inspect {path}")).await["replicas"][0];
    assert_eq!((&replica["space"], &replica["types"][0]["entries"]), (&json!("s"), &json!(301)));
    assert_eq!(replica["log"]["last"], replica["applied"]);
    assert!(run(&cluster, "inspect n1").await.ok().contains("2 replicas checked, 0 damaged"));
    assert!(before == contents());

    let data = Path::new(&path).join("store/data-0");
    let rows = rocksdb::DB::open_default(&data).unwrap();
    let (index_row, _) = rows.prefix_iterator(b"i").next().unwrap().unwrap();
    rows.delete(index_row).and_then(|()| rows.flush()).unwrap();
    drop(rows);
    assert!(
        fails(&cluster, "inspect n1", 8, "damaged")
            .await
            .stdout
            .contains("index `tags` of type `t` does not agree")
    );
    let tables =
        files_beneath(&data).into_iter().filter(|file| file.extension().is_some_and(|it| it == "sst"));
    flip_a_bit(&tables.max_by_key(|file| file.metadata().unwrap().len()).unwrap());
    assert!(fails(&cluster, "inspect n1", 8, "damaged").await.stdout.contains("checksum"));
}

#[tokio::test]
async fn a_cluster_that_lost_its_majority_says_what_is_missing_and_goes_on() {
    let mut cluster = Cluster::start(5).await;
    cluster.wait_for_view("five nodes vote", |view| view.nodes.iter().all(|node| node.voter)).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 4})).await;
    cluster.create_space("single", json!({"partitions": 5, "backups": 0})).await;
    let writers = Writers::start(cluster.handles(), T);
    writers.progress(30).await;
    // Of the survivors, only n2 knows of the later writes and of the space `late`.
    cluster[0].kill();
    cluster.create_space("late", json!({"partitions": 1, "backups": 3})).await;
    writers.progress(30).await;
    let written = writers.stop().await;
    wait_until("n2 has every write", async || {
        let replicas = cluster.partitions("s").await.remove(0).replicas;
        let applied = replicas.iter().map(|replica| replica.applied).max();
        replicas.iter().any(|replica| replica.node.as_str() == "n2" && Some(replica.applied) == applied)
    })
    .await;
    cluster.kill_all();
    cluster[0].spawn();
    cluster[0].wait_alive().await;
    fails(&cluster, "recover n3 n4 n5 --yes", 4, "n2 does not answer").await;
    cluster[1].spawn();
    cluster[1].wait_alive().await;
    wait_until("n1 reaches n2", async || run(&cluster, "recover n3 n4 n5 --dry-run").await.status.success())
        .await;
    fails(&cluster, "recover n2 n3 n4 n5 --yes", 4, "n2 is running").await;
    fails(&cluster, "recover n3 n4 n5", 2, "--yes").await;

    let report =
        cluster[0].post("/v1/cluster/recover?timeout=50s", json!({"lost": ["n3", "n4", "n5"]})).await.ok();
    let count = |space: &str, missing: &str| {
        report["partitions"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["space"] == space && it["missing"] == missing)
            .count()
    };
    assert_eq!(report["metadata_behind"], true);
    assert_eq!(
        [count("s", "recent_writes"), count("late", "recent_writes"), count("single", "everything")],
        [1, 1, 3]
    );
    cluster.wait_settled("s").await;
    written.assert_kept(&cluster[0]).await;
    assert_eq!(cluster[0].post("/v1/spaces/single/types/t/count?timeout=50s", "{}").await.ok()["count"], 0);
    fails(&cluster, "recover n3,n4,n5 --yes", 4, "forgotten already").await;

    cluster[2].start_and_wait_exit().await.fails_with(&["n3"]);
    cluster[2].wipe();
    cluster[2].start().await;
    cluster
        .wait_for_view("three nodes vote", |view| view.nodes.iter().filter(|node| node.voter).count() == 3)
        .await;
    cluster.create_space("new", json!({"partitions": 1})).await;
    cluster.verify("s").await;
}

#[tokio::test]
async fn a_survivor_that_missed_a_join_sends_the_operator_to_one_that_did_not() {
    let mut cluster = Cluster::start(3).await;
    cluster[0].kill();
    cluster.add_node().await;
    cluster[1].kill();
    cluster[2].kill();
    cluster[0].join = vec![cluster[3].peer];
    cluster[0].spawn();
    cluster[0].wait_alive().await;
    let lost = json!({"lost": ["n2", "n3"]});
    // While it is still starting, it refuses for want of answers.
    eventually("n1 points to n4", async || {
        let refusal = cluster[0].post("/v1/cluster/recover", &lost).await.refused(ErrorCode::Conflict);
        if refusal.contains(cluster[3].url()) { Ok(()) } else { Err(refusal) }
    })
    .await;
    wait_until("n4 recovers the cluster", async || {
        cluster[3].post("/v1/cluster/recover", &lost).await.is_success()
    })
    .await;
    cluster.wait_for_view("n1 knows of it", |view| view.coordinator.is_some() && view.nodes.len() == 2).await;
}

#[tokio::test]
async fn a_log_whose_last_write_was_torn_is_cut_on_request() {
    let mut cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    cluster[0].put(format!("{T}/entries/kept"), "{}").await.expect(201);
    cluster[0].put(format!("{T}/entries/torn"), json!({"pad": "x".repeat(20_000)})).await.expect(201);
    cluster[0].kill();
    let log = crate::repair::largest_log(&cluster[0]);
    let mut bytes = std::fs::read(&log).unwrap();
    let last_page = bytes.len() - 4096;
    bytes[last_page..].fill(0);
    std::fs::write(log, bytes).unwrap();
    cluster[0].start_and_wait_exit().await.fails_with(&["no peers", "tiergrid cut-log"]);
    fails(&cluster, "cut-log n1", 2, "--yes").await;
    run(&cluster, "cut-log n1 --yes").await.ok();
    cluster[0].start().await;
    cluster[0].get(format!("{T}/entries/kept")).await.expect(200);
    assert_eq!(cluster[0].get(T).await.ok()["entries"], 1);
}
