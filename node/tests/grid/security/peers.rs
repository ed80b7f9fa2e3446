//! Only nodes with the cluster's credentials get to say anything.

use super::*;

/// Starts a node that lists the cluster, and asserts that both sides say why it stays outside.
async fn assert_kept_out(cluster: &mut Cluster, equip: impl FnOnce(&mut Node), reason: &str) {
    let stranger = cluster.prepare_node();
    stranger.join.truncate(1);
    equip(stranger);
    stranger.spawn();
    wait_for_log(stranger, reason).await;
    let log = stranger.log();
    assert!(!log.contains("n1") && !log.contains("founding"), "{log}");
    stranger.get("/readyz").await.refused(ErrorCode::Unavailable);
    stranger.kill();
    wait_for_log(&cluster[0], "peer refused").await;
    assert_eq!(cluster.view().await.nodes.len(), 1);
}

#[tokio::test]
async fn a_peer_without_the_secret_cannot_join() {
    let secrets = Secrets::new();
    let foreign = Secrets::new();
    let mut cluster = Cluster::builder().prepare(1).await;
    cluster[0].use_cluster_secret(&secrets).start().await;
    assert_kept_out(&mut cluster, |_| {}, "the caller has no secret").await;
    assert_kept_out(&mut cluster, |node| _ = node.use_cluster_secret(&foreign), "secrets differ").await;
    assert_kept_out(
        &mut cluster,
        |node| _ = node.use_cluster_secret(&secrets).use_tls(&secrets),
        "TLS failed",
    )
    .await;

    // While the secret is being changed, either will do.
    secrets.write("cluster.secret", secrets.read("cluster.secret") + "\n" + &foreign.read("cluster.secret"));
    wait_for_log(&cluster[0], "credentials reloaded").await;
    foreign.write(
        "cluster.secret",
        foreign.read("cluster.secret") + "\n" + secrets.read("cluster.secret").lines().next().unwrap(),
    );
    cluster[2].start().await;
    assert_eq!(cluster.view().await.nodes.len(), 2);
}

#[tokio::test]
async fn a_peer_without_a_certificate_of_the_authority_cannot_join() {
    let secrets = Secrets::new();
    let foreign = Secrets::new();
    let mut cluster = Cluster::builder().prepare(1).await;
    cluster[0].use_tls(&secrets).start().await;
    assert_kept_out(&mut cluster, |_| {}, "the caller has no certificate").await;
    assert_kept_out(&mut cluster, |node| _ = node.use_tls(&foreign), "invalid peer certificate").await;
    // This one trusts the cluster, so it is the cluster that has to refuse.
    foreign.write("ca.pem", foreign.read("ca.pem") + "\n" + &secrets.read("ca.pem"));
    assert_kept_out(&mut cluster, |node| _ = node.use_tls(&foreign), "alert").await;
}

#[tokio::test]
async fn a_member_that_lost_the_secret_is_shut_out_and_stops_nobody() {
    let secrets = Secrets::new();
    let foreign = Secrets::new();
    let mut cluster = secured(&secrets, 3).await;
    cluster[2].kill();
    cluster[2].flags.clear();
    cluster[2].use_tokens(&secrets).use_cluster_secret(&foreign).use_tls(&secrets).spawn();
    wait_for_log(&cluster[2], "secrets differ").await;
    cluster[2].wait_alive().await;
    cluster[0].put(format!("{T}/entries/1?timeout=50s"), "{}").key("k").await.expect(201);
    cluster[2].get(format!("{T}/entries/1?timeout=500ms")).await.refused(ErrorCode::Unavailable);

    foreign.write("cluster.secret", secrets.read("cluster.secret"));
    cluster[2].get(format!("{T}/entries/1?timeout=50s")).await.expect(200);
}

#[tokio::test]
async fn a_cluster_under_tls_replicates_and_survives_new_addresses() {
    let secrets = Secrets::new();
    let mut cluster = secured(&secrets, 3).await;
    let entry = format!("{T}/entries/1?timeout=50s");
    let large = json!({"text": "x".repeat(3 << 20)});
    let backup = (cluster.primary_of("s", "1").await + 1) % 3;
    cluster[backup].put(&entry, &large).await.expect(201);

    cluster.kill_all();
    let peers: Vec<_> = cluster.iter_mut().map(|node| node.change_ports().peer).collect();
    cluster.iter_mut().for_each(|node| node.join = peers.clone());
    cluster.start_all().await;
    for node in cluster.iter() {
        assert_eq!(node.get(&entry).await.ok(), large);
    }
    cluster.verify("s").await;
}
