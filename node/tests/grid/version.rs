//! The cluster version rises when every node allows it, and shuts earlier builds out.

use tiergrid_api::{ClusterEventKind, ClusterVersion, codec};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

/// What the first build reads of `metadata.bin` before it decides whether it can go on.
fn stored_format(node: &Node) -> u32 {
    codec::decode_prefix(&std::fs::read(node.data.join("metadata.bin")).unwrap()[8..]).unwrap().0
}

/// Greets a node as a member that runs the first build, and gives the answer.
async fn greet_as_first_build(node: &Node, cluster: &str) -> String {
    let hello = json!({"node": "1", "name": "old", "address": "", "cluster": cluster, "refusal": null});
    let payload = codec::encode(&hello.to_string());
    let checksum = xxhash_rust::xxh3::xxh3_64_with_seed(&payload, 0) as u32;
    let frame =
        [&[1, 0][..], &(payload.len() as u32).to_le_bytes(), &[0; 8], &checksum.to_le_bytes(), &payload]
            .concat();
    let mut socket = tokio::net::TcpStream::connect(node.peer).await.unwrap();
    socket.write_all(&frame).await.unwrap();
    let mut answer = vec![0; 4096];
    let length = socket.read(&mut answer).await.unwrap();
    String::from_utf8_lossy(&answer[..length]).into_owned()
}

#[tokio::test]
async fn one_node_holds_the_version_back_and_once_it_has_risen_the_first_build_is_refused() {
    let mut cluster = Cluster::builder().prepare(3).await;
    cluster[2].flag("--cluster-version", 1);
    cluster.start_all().await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let view = cluster.view().await;
    let allowed: Vec<_> = view.nodes.iter().map(|node| node.version_max.unwrap().0).collect();
    assert_eq!((view.version, allowed), (ClusterVersion(1), vec![2, 2, 1]));
    assert!(greet_as_first_build(&cluster[0], &view.id).await.contains(r#""refusal":null"#));

    // A node that is down may come back with any build.
    cluster[2].stop().await;
    cluster[0].wait_for_event(ClusterEventKind::PeerLost, "n3").await;
    assert!(cluster.iter().all(|node| stored_format(node) == 1));
    cluster[2].flags.clear();
    cluster[2].start().await;
    wait_until("every node has stored the new version", async || {
        cluster.iter().all(|node| stored_format(node) == 2)
    })
    .await;
    cluster[0].wait_for_event(ClusterEventKind::VersionRaised, "version 2").await;
    let refusal = greet_as_first_build(&cluster[0], &view.id).await;
    assert!(refusal.contains("node old runs a build of cluster version 1"), "{refusal}");

    cluster[2].stop().await;
    cluster[2].flag("--cluster-version", 1).start().await;
    cluster[2].wait_for_line(&["--cluster-version has no effect"]).await;
}

#[tokio::test]
async fn a_new_cluster_begins_at_the_newest_version() {
    let mut cluster = Cluster::start(1).await;
    let view = cluster.view().await;
    assert_eq!(
        (view.version, view.nodes[0].build.as_deref()),
        (ClusterVersion(2), Some(env!("CARGO_PKG_VERSION")))
    );
    cluster[0].stop().await;
    cluster[0].flag("--cluster-version", 3).start_and_wait_exit().await.fails_with(&["from 1 to 2"]);
}
