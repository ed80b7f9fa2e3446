//! One backup: two copies of the data and a witness.

use std::path::Path;

use crate::harness::*;
use crate::moves::{T, fill, outsider, relocate};
use crate::repair::files_beneath;

/// The nodes of the primary, the backup and the witness.
async fn roles(cluster: &Cluster) -> [usize; 3] {
    let partition = cluster.wait_settled("s").await.remove(0);
    let with = |role| {
        cluster.index_of(&partition.replicas.iter().find(|replica| replica.role == role).unwrap().node)
    };
    [ReplicaRole::Primary, ReplicaRole::Backup, ReplicaRole::Witness].map(with)
}

#[tokio::test]
async fn nothing_is_lost_when_the_primary_dies_while_the_witness_is_ahead_of_the_backup() {
    let mut cluster = Cluster::builder().flag("--log-retention", "16k").start(3).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 1})).await;
    let [primary, backup, witness] = roles(&cluster).await;
    let writers = Writers::start(cluster.handles(), T);
    writers.progress(50).await;
    cluster[backup].kill();
    // Far more than the primary retains, and only the primary and the witness have it.
    writers.progress(400).await;
    cluster[primary].kill();
    cluster[backup].start().await;
    writers.progress(20).await;
    assert_eq!(cluster.primary_of("s", "1").await, backup);
    writers.stop().await.assert_kept(&cluster[witness]).await;

    cluster[primary].start().await;
    cluster.verify("s").await;
    let partition = cluster.partitions("s").await.remove(0);
    let witness = partition.replicas.iter().find(|replica| replica.role == ReplicaRole::Witness).unwrap();
    assert_eq!(witness.entries, 0);
    assert!(files_beneath(Path::new(&witness.path)).iter().all(|file| file.metadata().unwrap().len() < 4096));
}

#[tokio::test]
async fn any_one_node_may_be_lost_and_a_new_witness_starts_without_data() {
    let mut cluster = Cluster::builder().flag("--log-retention", "16k").start(4).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 1})).await;
    fill(&cluster[0], "ballast", 300).await;
    let writers = Writers::start(cluster.handles(), T);
    writers.progress(300).await;
    let partition = cluster.partitions("s").await.remove(0);
    let to = outsider(&cluster, &partition);
    relocate(&cluster, &partition, roles(&cluster).await[2], to).await.expect(202);
    assert_eq!(roles(&cluster).await[2], to);
    for node in roles(&cluster).await {
        cluster[node].kill();
        writers.progress(30).await;
        cluster[node].start().await;
    }
    writers.stop().await.assert_kept(&cluster[0]).await;
    cluster.verify("s").await;
}

#[tokio::test]
async fn writes_are_refused_at_the_witnesss_cap_until_the_missing_copy_is_back() {
    let mut cluster =
        Cluster::builder().flag("--witness-log", "256k").flag("--log-retention", "16k").start(3).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 1})).await;
    let [primary, backup, _] = roles(&cluster).await;
    cluster[primary].put(format!("{T}/entries/1"), "{}").await.expect(201);
    cluster[backup].kill();
    let document = json!({"text": "x".repeat(30_000)});
    let node = cluster[primary].http();
    let write = async |status| {
        let reply = node.put(format!("{T}/entries/2"), &document).await;
        if reply.status == status { Ok(reply) } else { Err(reply) }
    };
    let refusal = eventually("writes are refused", async || write(507).await).await;
    assert!(refusal.refused(ErrorCode::DiskFull).contains("witness"));
    node.delete(format!("{T}/entries/1")).await.expect(200);
    cluster[backup].start().await;
    eventually("writes resume", async || write(200).await).await;
}
