//! Nodes that are far apart.

use tiergrid_api::{Cause, Health};

use crate::harness::*;
use crate::moves::T;

async fn write_and_read(node: &Http, id: &str) {
    node.put(format!("{T}/entries/{id}?timeout=50s"), "{}").key(id).await.expect(201);
    for consistency in ["lease", "quorum"] {
        node.get(format!("{T}/entries/{id}?timeout=50s&consistency={consistency}")).await.expect(200);
    }
}

#[tokio::test]
async fn a_cluster_serves_up_to_the_stated_round_trip_and_says_why_not_beyond_it() {
    let mut cluster = Cluster::builder().prepare(3).await;
    let links = PeerNetwork::between(&mut cluster).await;
    cluster.start_all().await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    for millis in [300, 600] {
        links.set_round_trip(Duration::from_millis(millis));
        // That takes some probes, by which time the groups are idle, and only heartbeats keep their leases.
        wait_until("the link is measured", async || {
            let findings = cluster[0].health().await.findings;
            findings
                .iter()
                .any(|it| it.cause == Cause::SlowLink && it.detail.contains(&format!(" is {}", millis / 100)))
        })
        .await;
        for node in cluster.iter() {
            write_and_read(node, &format!("{millis}-{}", node.name)).await;
        }
    }

    let primary = cluster.primary_of("s", "elected").await;
    cluster[primary].kill();
    write_and_read(cluster.any(), "elected").await;
    cluster[primary].start().await;

    links.set_round_trip(Duration::from_millis(1200));
    let finding = cluster[0].wait_for_finding(Health::Unavailable, Cause::SlowLink).await;
    assert!(finding.detail.contains("up to 600 ms"), "{finding:?}");
    cluster[0].wait_for_line(&["slow link", "bring the nodes closer"]).await;
    links.set_round_trip(Duration::ZERO);
    cluster[0].wait_healthy().await;
    cluster.verify("s").await;
}
