//! A restore that is interrupted, overtaken, or made in a cluster of version 1.

use std::fs;
use std::path::PathBuf;

use tiergrid_api::{Cause, Health};

use super::*;

const COPY: &str = "/v1/spaces/copy/types/t";
const ENTRIES: usize = 400;

/// Makes a backup of a space whose entries all name it.
async fn back_up(cluster: &Cluster, name: &str) {
    cluster.create_space(name, json!({})).await;
    let path = format!("/v1/spaces/{name}/types/t");
    cluster[0].put(&path, json!({"indexes": [{"fields": ["from"]}]})).await.expect(200);
    let documents = vec![json!({"from": name}).to_string(); ENTRIES].join("\n");
    cluster[0].post(format!("{path}/entries"), documents).await.expect(200);
    run(cluster, &format!("backup {name} {name}")).await.ok();
}

/// A restore that has loaded some partitions, and waits to read the last from a pipe.
struct Halted {
    process: Process,
    file: PathBuf,
    contents: Vec<u8>,
}

impl Halted {
    async fn start(cluster: &Cluster, backup: &str) -> Self {
        let file = cluster.dir().join(backup).join("partition-7.jsonl.gz");
        let contents = fs::read(&file).unwrap();
        fs::remove_file(&file).unwrap();
        assert!(Command::new("mkfifo").arg(&file).status().unwrap().success());
        let mut restore = command(cluster, &format!("restore {backup} --space copy"));
        let halted =
            Self { process: Process::spawn(&mut restore, &cluster.dir().join("halted")), file, contents };
        // The first reading is for the checksum.
        halted.feed();
        wait_until("some entries are restored", async || {
            cluster[0].get(COPY).await.json()["entries"].as_u64() > Some(0)
        })
        .await;
        halted
    }

    fn feed(&self) {
        let file = self.file.clone();
        let contents = self.contents.clone();
        std::thread::spawn(move || fs::write(file, contents));
    }

    fn kill(self) {
        drop(self.process);
        fs::remove_file(&self.file).unwrap();
        fs::write(self.file, self.contents).unwrap();
    }
}

async fn assert_whole(node: &Http, backup: &str) {
    let entries = node.read_all(COPY, json!({})).await;
    assert!(entries.len() == ENTRIES && entries.iter().all(|entry| entry["value"]["from"] == backup));
    assert_eq!(node.get(COPY).await.ok()["indexes"][0]["state"], "ready");
}

#[tokio::test]
async fn an_interrupted_restore_serves_no_client_even_after_a_restart_and_a_repeat_makes_it_whole() {
    let mut cluster = Cluster::start(3).await;
    back_up(&cluster, "a").await;
    Halted::start(&cluster, "a").await.kill();
    cluster.kill_all();
    cluster.start_all().await;

    let delete = json!({"operations": [{"op": "delete", "type": "t", "id": "1"}]});
    for node in cluster.iter() {
        for request in [
            node.get(format!("{COPY}/entries/1?consistency=any")),
            node.put(format!("{COPY}/entries/1"), "{}"),
            node.post(format!("{COPY}/entries"), "{}"),
            node.post(format!("{COPY}/count"), "{}"),
            node.post(format!("{COPY}/take"), "{}"),
            node.get(format!("{COPY}/events")),
            node.put(COPY, "{}"),
            node.post("/v1/spaces/copy/batch", &delete),
            node.post("/v1/spaces/copy/transactions", &delete),
            node.post("/v1/spaces/copy/partitions/0/backup", "{}"),
            node.post("/v1/spaces/copy/restore", "{}"),
        ] {
            let refusal = request.await.refused(ErrorCode::Conflict);
            assert!(refusal.contains("being restored") && refusal.contains("run it again"), "{refusal}");
        }
    }
    assert_eq!(cluster[1].get("/v1/spaces/copy").await.ok()["restoring"], true);
    let finding = cluster[1].wait_for_finding(Health::Unavailable, Cause::Restoring).await;
    assert_eq!(finding.space.unwrap().as_str(), "copy");

    run(&cluster, "restore a --space copy").await.ok();
    assert_whole(&cluster[2], "a").await;
    cluster[1].wait_healthy().await;
    fails(&cluster, "restore a --space copy", 4, "exists").await;
    cluster[0].put("/v1/spaces/copy/restore/late", "{}").await.refused(ErrorCode::Conflict);
    assert_whole(&cluster[0], "a").await;

    cluster[0].put("/v1/spaces/unwanted/restore/r1", "{}").await.expect(201);
    cluster[0].post("/v1/spaces/unwanted/restore/r2/finish", "").await.refused(ErrorCode::Conflict);
    cluster[0].delete("/v1/spaces/unwanted").await.expect(200);
}

#[tokio::test]
async fn a_restore_that_is_overtaken_fails_and_leaves_nothing_in_the_other() {
    let cluster = Cluster::start(1).await;
    back_up(&cluster, "a").await;
    back_up(&cluster, "b").await;
    let first = Halted::start(&cluster, "a").await;
    run(&cluster, "restore b --space copy").await.ok();
    first.feed();
    first.process.finish().await.fails_with(&["another restore"]);
    assert_whole(&cluster[0], "b").await;
}

#[tokio::test]
async fn a_repeat_gets_the_stated_paths_of_the_restore_before_it() {
    let cluster = Cluster::start(1).await;
    let settings = json!({"partitions": 1, "storage": {"paths": [[cluster[0].data.join("stated")]]}});
    for restore in ["r1", "r2"] {
        cluster[0].put(format!("/v1/spaces/copy/restore/{restore}?timeout=50s"), &settings).await.expect(201);
    }
    cluster[0].post("/v1/spaces/copy/restore/r2/finish", "").await.expect(200);
    cluster[0].put(format!("{COPY}/entries/1"), "{}").await.expect(201);
}

#[tokio::test]
async fn at_cluster_version_1_a_restore_works_and_says_that_it_is_unguarded() {
    let cluster = Cluster::builder().flag("--cluster-version", 1).start(1).await;
    back_up(&cluster, "a").await;
    let refusal = cluster[0].put("/v1/spaces/copy/restore/r1", "{}").await.refused(ErrorCode::Conflict);
    assert!(refusal.contains("cluster version 2"), "{refusal}");
    let restored = run(&cluster, "restore a --space copy").await;
    assert!(restored.stderr.contains("unguarded"), "{restored:?}");
    restored.ok();
    assert_whole(&cluster[0], "a").await;
}
