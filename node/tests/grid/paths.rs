//! Where replicas lie: stated paths, central storage and the mapping file.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;
use crate::moves::{T, holders, outsider, relocate};

async fn with_root(nodes: usize) -> Cluster {
    Cluster::builder().flag("--storage-root", "{dir}").start(nodes).await
}

/// The data replicas' nodes and paths, by partition and path.
fn places(partitions: &Value) -> Vec<Vec<(PathBuf, String)>> {
    let of_partition = |partition: &Value| {
        let replicas = partition["replicas"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|r| r["role"] != "witness" && r["kind"] != "witness");
        let mut places: Vec<_> = replicas
            .map(|r| (r["path"].as_str().unwrap().into(), r["node"].as_str().unwrap().to_owned()))
            .collect();
        places.sort();
        places
    };
    partitions["partitions"].as_array().unwrap().iter().map(of_partition).collect()
}

/// Waits until the mapping file says what the cluster says, and gives that.
async fn wait_mapped(cluster: &Cluster, file: &Path) -> Vec<Vec<(PathBuf, String)>> {
    eventually("the mapping file is true", async || {
        let truth = places(&cluster.any().get("/v1/spaces/s/partitions").await.ok());
        let mapped = fs::read(file).ok().and_then(|json| serde_json::from_slice::<Value>(&json).ok());
        let mapped =
            mapped.filter(|mapping| mapping["partitions"].is_array()).map(|mapping| places(&mapping));
        if mapped.as_ref() == Some(&truth) { Ok(truth) } else { Err(mapped) }
    })
    .await
}

#[tokio::test]
async fn one_backup_lands_in_the_stated_directories_and_the_mapping_file_follows_a_move() {
    let cluster = with_root(4).await;
    let dir = cluster.dir();
    let file = cluster.dir().join("mapping/s.json");
    let [a, b, c, d] = ["one/a", "one/b", "two/c", "two/d"].map(|name| dir.join(name));
    let two_arrays = format!("[{},{}],[{},{}]", a.display(), b.display(), c.display(), d.display());
    for paths in [json!([a, b, c, d]), json!([[a, b], [c, d]]), json!(two_arrays)] {
        let storage = json!({"paths": paths, "mapping_dir": dir.join("mapping"), "central": true});
        cluster.create_space("s", json!({"partitions": 2, "backups": 1, "storage": storage})).await;
        let writers = Writers::start(cluster.handles(), T);
        let before = wait_mapped(&cluster, &file).await;
        let dirs: Vec<Vec<_>> =
            before.iter().map(|places| places.iter().map(|(path, _)| path).collect()).collect();
        assert_eq!(dirs, [[&a, &c], [&b, &d]]);
        assert!([&a, &b, &c, &d].iter().all(|path| path.join("replica.json").exists()));

        writers.progress(20).await;
        let partition = cluster.partitions("s").await.remove(0);
        let to = outsider(&cluster, &partition);
        relocate(&cluster, &partition, cluster.index_of(&before[0][0].1), to).await.expect(202);
        let moved = cluster.wait_settled("s").await.remove(0);
        assert!(moved.replicas.iter().all(|replica| replica.checkpoints_installed == 0), "nothing is copied");
        assert_eq!(
            wait_mapped(&cluster, &file).await[0],
            [(a.clone(), cluster[to].name.clone()), before[0][1].clone()]
        );
        writers.stop().await.assert_kept(&cluster[0]).await;
        cluster.verify("s").await;

        cluster[0].delete("/v1/spaces/s").await.expect(200);
        let emptied = async || {
            !file.exists() && [&a, &b, &c, &d].iter().all(|path| fs::read_dir(path).unwrap().count() == 0)
        };
        wait_until("the directories are emptied, and stay", emptied).await;
    }
}

#[tokio::test]
async fn a_lost_or_wrong_mapping_file_is_written_again() {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    let file = cluster[0].data.join("spaces/mapping/s.json");
    wait_mapped(&cluster, &file).await;
    let stale = fs::read_to_string(&file).unwrap().replace("\"n1\"", "\"n7\"");
    fs::remove_file(&file).unwrap();
    wait_mapped(&cluster, &file).await;
    for wrong in [stale.as_str(), "{"] {
        fs::write(&file, wrong).unwrap();
        wait_mapped(&cluster, &file).await;
    }
}

#[tokio::test]
async fn a_dead_nodes_only_replica_changes_hands_with_every_acknowledged_write() {
    let mut cluster =
        Cluster::builder().flag("--storage-root", "{dir}").flag("--replace-after", "2s").start(3).await;
    let storage = json!({"central": true, "main_path": cluster.dir().join("san")});
    cluster.create_space("s", json!({"partitions": 3, "backups": 0, "storage": storage})).await;
    let paths = |all: &[PartitionView]| {
        all.iter().map(|partition| partition.replicas[0].path.clone()).collect::<Vec<_>>()
    };
    let before = paths(&cluster.partitions("s").await);
    let writers = Writers::start(cluster.handles(), T);
    writers.progress(60).await;
    cluster[0].kill();
    let taken_over = |all: &[PartitionView]| {
        all.iter().all(|partition| partition.primary().is_some() && !holders(partition).contains("n1"))
    };
    assert_eq!(
        paths(&cluster.wait_for_partitions("s", "the others have taken over", taken_over).await),
        before
    );
    writers.progress(60).await;
    cluster[0].start().await;
    cluster
        .wait_for_view("it has its share again", |view| view.nodes.iter().all(|node| node.replicas == 1))
        .await;
    writers.stop().await.assert_kept(&cluster[0]).await;
}

#[tokio::test]
async fn a_central_replica_keeps_no_files_of_purged_records() {
    let cluster =
        Cluster::builder().flag("--storage-root", "{dir}").flag("--log-retention", "1m").start(1).await;
    let storage = json!({"central": true, "main_path": cluster.dir().join("shared")});
    cluster.create_space("s", json!({"partitions": 1, "backups": 0, "storage": storage})).await;
    for _ in 0..24 {
        cluster[0].post(format!("{T}/entries"), json!([{"pad": "x".repeat(1 << 20)}])).await.ok();
    }
    let log = Path::new(&cluster.partitions("s").await[0].replicas[0].path).join("log");
    eventually("the log is small", async || {
        let files = fs::read_dir(&log).unwrap().filter_map(|file| file.ok()?.metadata().ok());
        let bytes: u64 = files.map(|file| file.len()).sum();
        if bytes < 12 << 20 { Ok(()) } else { Err(bytes) }
    })
    .await;
    assert_eq!(cluster[0].get(T).await.ok()["entries"], 24);
}

#[tokio::test]
async fn a_paused_owner_keeps_its_directory_and_the_others_rebuild_or_wait() {
    let mut cluster = with_root(4).await;
    for (space, backups) in [("s", 2), ("alone", 0)] {
        let storage = json!({"central": true, "main_path": cluster.dir().join("san")});
        cluster.create_space(space, json!({"partitions": 4, "backups": backups, "storage": storage})).await;
    }
    let writers = Writers::start(cluster.handles()[..3].to_vec(), T);
    writers.progress(20).await;
    let on_n4 = |all: Vec<PartitionView>| {
        all.into_iter().find(|partition| holders(partition).contains("n4")).unwrap()
    };
    let shared = on_n4(cluster.partitions("s").await);
    let alone = on_n4(cluster.partitions("alone").await);
    let locked = shared.replicas.iter().find(|replica| replica.node.as_str() == "n4").unwrap().path.clone();
    let to = outsider(&cluster, &shared);
    cluster[3].pause();
    relocate(&cluster, &shared, 3, to).await.expect(202);
    cluster[0]
        .post(format!("/v1/spaces/alone/partitions/{}/relocate", alone.id), json!({"from": "n4", "to": "n1"}))
        .await
        .expect(202);

    let rebuilt = |all: &[PartitionView]| {
        let now = &all[shared.id.index()];
        now.moves.is_empty()
            && holders(now).contains(&cluster[to].name)
            && now.replicas.iter().all(|replica| replica.path != locked)
    };
    cluster.wait_for_partitions("s", "the replica is rebuilt in a new directory", rebuilt).await;
    let waiting = cluster.partitions("alone").await.remove(alone.id.index());
    assert!(waiting.replicas[0].problem.as_ref().unwrap().contains("in use by node n4"), "{waiting:?}");

    cluster[3].resume();
    let arrived = cluster.wait_settled("alone").await.remove(alone.id.index());
    assert_eq!(
        (holders(&arrived), &arrived.replicas[0].path),
        (["n1".into()].into(), &alone.replicas[0].path)
    );
    wait_until("the old owner deletes what is left", async || !Path::new(&locked).exists()).await;
    writers.stop().await.assert_kept(&cluster[0]).await;
    cluster.verify("s").await;
}

#[tokio::test]
async fn unusable_paths_are_refused_and_left_alone() {
    let mut cluster = Cluster::builder()
        .flag("--storage-root", "{dir}/san")
        .flag("--storage-root", "{dir}/unmounted")
        .prepare(1)
        .await;
    let dir = cluster.dir().to_owned();
    fs::create_dir_all(dir.join("san/foreign")).unwrap();
    fs::write(dir.join("san/foreign/precious"), "mine").unwrap();
    cluster.start_all().await;
    cluster
        .create_space("taken", json!({"partitions": 1, "storage": {"paths": [dir.join("san/taken")]}}))
        .await;
    for (storage, code, cause) in [
        (json!({"main_path": dir.join("elsewhere")}), ErrorCode::InvalidRequest, "outside the storage roots"),
        (
            json!({"mapping_dir": dir.join("elsewhere")}),
            ErrorCode::InvalidRequest,
            "outside the storage roots",
        ),
        (json!({"main_path": dir.join("unmounted/x")}), ErrorCode::InvalidRequest, "missing"),
        (
            json!({"main_path": dir.join("san/foreign/precious/x")}),
            ErrorCode::InvalidRequest,
            "cannot be written",
        ),
        (
            json!({"main_path": dir.join("san"), "paths": [dir.join("san/a")]}),
            ErrorCode::InvalidRequest,
            "cannot go with",
        ),
        (
            json!({"paths": [dir.join("san/a"), dir.join("san/b")]}),
            ErrorCode::InvalidRequest,
            "need one array of 1",
        ),
        (json!({"central": true}), ErrorCode::InvalidRequest, "needs `storage.main_path`"),
        (json!({"paths": [dir.join("san/foreign")]}), ErrorCode::Conflict, "never purged"),
        (json!({"paths": [dir.join("san/taken")]}), ErrorCode::Conflict, "another replica"),
    ] {
        let detail =
            cluster[0].put("/v1/spaces/s", json!({"partitions": 1, "storage": storage})).await.refused(code);
        assert!(detail.contains(cause), "{storage}: {detail}");
    }
    assert_eq!(crate::repair::files_beneath(&dir.join("san/foreign")), [dir.join("san/foreign/precious")]);
    assert!(!dir.join("unmounted").exists() && !dir.join("elsewhere").exists());
}

#[tokio::test]
async fn a_missing_mount_is_an_error_and_never_an_empty_partition() {
    let mut cluster = with_root(1).await;
    let mount = cluster.dir().join("mount");
    let aside = cluster.dir().join("aside");
    cluster.create_space("s", json!({"partitions": 1, "storage": {"main_path": mount}})).await;
    cluster[0].put(format!("{T}/entries/1"), json!({"n": 1})).await.expect(201);
    cluster[0].stop().await;
    fs::rename(&mount, &aside).unwrap();
    fs::create_dir(&mount).unwrap();
    cluster[0].spawn();
    cluster[0].wait_alive().await;
    let says_why = |all: &[PartitionView]| {
        all[0].replicas[0].problem.as_ref().is_some_and(|problem| problem.contains("mount its storage"))
    };
    cluster.wait_for_partitions("s", "the replica says what is wrong", says_why).await;
    cluster[0].get(format!("{T}/entries/1?timeout=100ms")).await.refused(ErrorCode::Unavailable);
    wait_until("the node has found its cluster, and names the mount as what it lacks", async || {
        cluster[0].get("/readyz").await.refused(ErrorCode::Unavailable).contains("mount its storage")
    })
    .await;

    fs::rename(aside.join("s"), mount.join("s")).unwrap();
    cluster[0].wait_ready().await;
    assert_eq!(cluster[0].get(format!("{T}/entries/1")).await.ok()["n"], 1);
}
