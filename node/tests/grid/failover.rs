//! What survives when nodes crash, stall and stop.

use std::path::Path;

use futures_util::future::join_all;

use crate::harness::*;

const T: &str = "/v1/spaces/s/types/t";

async fn three_nodes(partitions: u16) -> Cluster {
    let cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": partitions})).await;
    cluster
}

#[tokio::test]
async fn acknowledged_writes_survive_kill_9_of_each_node_in_turn_and_of_all() {
    let mut cluster = three_nodes(3).await;
    let writers = Writers::start(cluster.handles(), T);
    for victim in 0..3 {
        writers.progress(50).await;
        cluster[victim].kill();
        cluster.wait_settled("s").await;
        writers.progress(50).await;
        cluster[victim].start().await;
        cluster.wait_balanced("s").await;
    }
    cluster.kill_all();
    cluster.start_all().await;
    writers.progress(50).await;
    cluster.verify("s").await;
    writers.stop().await.assert_kept(&cluster[0]).await;
}

#[tokio::test]
async fn a_minority_refuses_writes_and_linearizable_reads() {
    let mut cluster = three_nodes(1).await;
    let entry = format!("{T}/entries/1");
    cluster[0].put(&entry, json!({"n": 1})).await.expect(201);
    let alone = cluster.primary_of("s", "1").await;
    (0..3).filter(|other| *other != alone).for_each(|other| cluster[other].kill());

    let node = &cluster[alone];
    node.get(format!("{entry}?consistency=quorum&timeout=300ms")).await.refused(ErrorCode::Unavailable);
    wait_until("the lease ends", async || !node.get(format!("{entry}?timeout=300ms")).await.is_success())
        .await;
    node.get(format!("{entry}?timeout=300ms")).await.refused(ErrorCode::Unavailable);
    node.post(format!("{T}/read?timeout=300ms"), "{}").await.refused(ErrorCode::Unavailable);
    node.post(format!("{T}/get?timeout=300ms"), json!({"ids": [1]})).await.refused(ErrorCode::Unavailable);
    node.put(format!("{entry}?timeout=300ms"), json!({"n": 2})).await.refused(ErrorCode::Unavailable);
    assert!(!node.put("/v1/spaces/other?timeout=300ms", "{}").await.is_success());
    assert_eq!(node.get(format!("{entry}?consistency=any")).await.ok()["n"], 1);
    wait_until("it is not ready", async || node.get("/readyz").await.status == 503).await;
    node.get("/healthz").await.expect(200);
    let down =
        |view: &tiergrid_api::ClusterView| view.nodes.iter().filter(|n| n.state == NodeState::Down).count();
    cluster.wait_for_view("the others are down", |view| down(view) == 2).await;

    cluster.start_all().await;
    assert_eq!(cluster[alone].get(&entry).await.ok()["n"], 1, "a refused write was applied");
}

#[tokio::test]
async fn a_primary_that_was_paused_serves_no_stale_read() {
    let mut cluster = three_nodes(1).await;
    let entry = format!("{T}/entries/1");
    cluster[0].put(&entry, json!({"n": 1})).await.expect(201);
    let old = cluster.primary_of("s", "1").await;
    cluster[old].get(&entry).await.ok();
    cluster[old].pause();
    cluster[(old + 1) % 3].put(format!("{entry}?timeout=50s"), json!({"n": 2})).key("k").await.expect(200);

    // The reads are in its sockets before it wakes, so they race with the news of its successor.
    let reads = ["lease", "quorum"].map(|level| cluster[old].get(format!("{entry}?consistency={level}")));
    let (replies, ()) = tokio::join!(join_all(reads.map(IntoFuture::into_future)), async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        cluster[old].resume();
    });
    for reply in replies {
        assert_eq!(reply.ok()["n"], 2);
    }
}

#[tokio::test]
async fn a_node_that_missed_the_purged_log_catches_up_by_checkpoint_under_load() {
    let mut cluster = Cluster::builder().flag("--log-retention", "64k").start(3).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    cluster[0].put(format!("{T}/entries/doomed"), "{}").await.expect(201);
    let writers = Writers::start(cluster.handles(), T);
    let document = json!({"filler": "x".repeat(200_000)});

    // When the log is purged is the node's choice, so the node stays away for longer each time.
    let mut missed = 10;
    wait_until("a checkpoint is installed", async || {
        cluster[2].kill();
        cluster.wait_settled("s").await;
        cluster[0].delete(format!("{T}/entries/doomed")).await;
        for id in 0..missed {
            cluster[0].put(format!("/v1/spaces/s/types/large/entries/{id}"), &document).await.ok();
        }
        writers.progress(missed * 10).await;
        missed *= 2;
        cluster[2].start().await;
        cluster.verify("s").await;
        let partitions = cluster.partitions("s").await;
        partitions[0]
            .replicas
            .iter()
            .any(|replica| replica.node.as_str() == "n3" && replica.checkpoints_installed > 0)
    })
    .await;

    cluster[2].get(format!("{T}/entries/doomed?consistency=any")).await.refused(ErrorCode::EntryNotFound);
    cluster[2].kill();
    cluster[2].start().await;
    cluster.verify("s").await;
    cluster[0].kill();
    writers.progress(20).await;
    writers.stop().await.assert_kept(&cluster[2]).await;
}

#[tokio::test]
async fn a_repeated_key_applies_once_across_failover_and_a_full_stop() {
    let mut cluster = three_nodes(3).await;
    let entry = format!("{T}/entries/1");
    let job = format!("{T}/entries/job");
    cluster[0].put(&job, json!({"work": 1})).await.expect(201);
    let send_all = async |node: &Http| {
        let replies = [
            node.put(&entry, json!({"n": 1})).key("put").await.expect(201),
            node.delete(&job).key("take").await.expect(200),
            node.post(format!("{T}/entries"), json!([{}, {}, {}, {}, {}, {}])).key("bulk").await.expect(200),
        ];
        replies.map(|reply| (reply.header("etag").map(str::to_owned), reply.text()))
    };
    let first = send_all(&cluster[0]).await;
    cluster[0].put(&entry, json!({"n": 2})).await.expect(200);
    cluster[0].put(&job, json!({"work": 2})).await.expect(201);
    let stored = cluster[0].read_all(T, json!({})).await;
    assert_eq!(stored.len(), 8);

    let primary = cluster.primary_of("s", "1").await;
    cluster[primary].kill();
    assert_eq!(send_all(cluster.any()).await, first);
    cluster.kill_all();
    cluster.start_all().await;
    assert_eq!(send_all(&cluster[primary]).await, first);
    assert_eq!(cluster[0].read_all(T, json!({})).await, stored);
    cluster.verify("s").await;
}

#[tokio::test]
async fn a_write_whose_outcome_was_unknown_is_settled_by_its_key() {
    let mut cluster = three_nodes(1).await;
    let primary = cluster.primary_of("s", "1").await;
    let backups = [(primary + 1) % 3, (primary + 2) % 3];
    let write = |node: &Http, timeout| node.post(format!("{T}/entries?timeout={timeout}"), "[{}]").key("k");
    backups.iter().for_each(|backup| cluster[*backup].pause());
    let doubtful = write(&cluster[primary], "500ms").await;
    assert!(matches!(doubtful.status, 503 | 504), "{doubtful:?}");
    cluster[primary].kill();
    backups.iter().for_each(|backup| cluster[*backup].resume());

    let settled = write(&cluster[backups[0]], "50s").await.ok();
    let stored = cluster[backups[1]].read_all(T, json!({})).await;
    assert_eq!(stored.iter().map(|entry| entry["id"].clone()).collect::<Value>(), settled["ids"]);
}

#[tokio::test]
async fn sigterm_hands_the_primaries_over_and_they_spread_out_again() {
    let mut cluster = three_nodes(6).await;
    cluster.wait_balanced("s").await;
    let writers = Writers::start(cluster.handles()[..2].to_vec(), T);
    writers.progress(50).await;
    cluster[2].stop().await;

    // An election would take longer than the lease, so only a hand-over explains this.
    let partitions = cluster.partitions("s").await;
    assert!(partitions.iter().all(|partition| partition.primary().is_some()), "{partitions:?}");
    writers.progress(50).await;
    cluster[2].start().await;
    cluster.wait_balanced("s").await;

    let written = writers.stop().await;
    assert!(
        written.refused.is_empty() && written.unknown.is_empty(),
        "{:?} {:?}",
        written.refused,
        written.unknown
    );
    written.assert_kept(&cluster[2]).await;
}

#[tokio::test]
async fn resting_partitions_take_a_write_and_outlive_their_primary() {
    let mut cluster = three_nodes(3).await;
    let rests = async |node: &Node| {
        node.get("/metrics").await.expect(200).text().contains("tiergrid_resting_primaries{space=\"s\"} 1\n")
    };
    for n in 0..2 {
        wait_until("every partition rests", async || {
            !join_all((0..3).map(|node| rests(&cluster[node]))).await.contains(&false)
        })
        .await;
        if n == 1 {
            cluster[2].kill();
        }
        for id in 0..12 {
            cluster[0]
                .put(format!("{T}/entries/{id}?timeout=50s"), json!({"n": n}))
                .key(format!("{n}-{id}"))
                .await
                .ok();
            assert_eq!(cluster[1].get(format!("{T}/entries/{id}")).await.ok()["n"], n);
        }
    }
}

/// Changes the text `from` to `to` in every value of the RocksDB of the replica at `path`.
fn tamper(path: &Path, from: &str, to: &str) {
    let db = rocksdb::DB::open(&rocksdb::Options::default(), path.join("store/data-0")).unwrap();
    let mut changed = 0;
    for (key, mut value) in db.iterator(rocksdb::IteratorMode::Start).map(Result::unwrap) {
        if let Some(start) = memchr::memmem::find(&value, from.as_bytes()) {
            value[start..start + to.len()].copy_from_slice(to.as_bytes());
            db.put(key, value).unwrap();
            changed += 1;
        }
    }
    assert!(changed > 0, "no value holds {from:?}");
    db.flush().unwrap();
}

#[tokio::test]
async fn verify_finds_a_planted_difference() {
    let mut cluster = three_nodes(2).await;
    cluster[0].put(format!("{T}/entries/1"), json!({"text": "genuine"})).await.expect(201);
    cluster[0].post(format!("{T}/entries"), json!(vec![json!({}); 20])).await.ok();
    cluster.verify("s").await;
    let partition = tiergrid_api::PartitionCount::try_from(2).unwrap().partition_of_text("1");
    let replicas = cluster.partitions("s").await.swap_remove(partition.index()).replicas;
    let path = &replicas.iter().find(|replica| replica.node.as_str() == "n3").unwrap().path;

    cluster[2].stop().await;
    tamper(Path::new(path), "genuine", "altered");
    cluster[2].start().await;
    cluster.wait_settled("s").await;

    let reply: tiergrid_api::VerifyReply = cluster[0].post("/v1/spaces/s/verify", "").await.parse();
    assert!(!reply.consistent);
    let [difference] = &reply.differences[..] else { panic!("{reply:?}") };
    assert_eq!(difference.partition, partition);
    let digest = |node: &str| &difference.replicas.iter().find(|r| r.node.as_str() == node).unwrap().digest;
    assert!(digest("n1") == digest("n2") && digest("n1") != digest("n3"), "{reply:?}");
}
