//! What the log says, and what it never does.

use super::*;

fn lines(node: &Node) -> Vec<Value> {
    node.log().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

#[tokio::test]
async fn the_log_names_administrators_and_is_quiet_otherwise() {
    let secrets = Secrets::new();
    let writer = secrets.add_token("app", "write", &[]);
    let mut cluster = Cluster::builder().flag("--log-format", "json").prepare(1).await;
    cluster[0].use_tokens(&secrets);
    let mut cluster = started(cluster).await;
    let node = &cluster[0];
    let app = cluster[0].with_token(Some(&writer));
    let created = lines(node).into_iter().find(|line| line["message"] == "administrative call").unwrap();
    let told = ["token", "operation", "path", "status"].map(|field| created[field].clone());
    assert_eq!(told, [json!("admin"), json!("put_space"), json!("/v1/spaces/s"), json!(201)]);

    let before = lines(node).len();
    for id in 0..20 {
        app.put(format!("{T}/entries/{id}"), "{}").await.expect(201);
        app.get(format!("{T}/entries/absent")).await.expect(404);
        read_until_closed(send(node.address(), "not HTTP\r\n\r\n").await).await;
    }
    assert_eq!(lines(node)[before..], [] as [Value; 0]);
    assert!(lines(node).iter().all(|line| line["level"] == "INFO"), "{}", node.log());

    let stranger = node.with_token(Some("a guess"));
    for _ in 0..30 {
        stranger.get("/v1/spaces").await.expect(401);
    }
    app.delete("/v1/spaces/s").await.expect(403);
    let refusals = lines(node).split_off(before);
    assert!(refusals.len() < 30 && !node.log().contains("a guess"), "{}", node.log());
    assert!(refusals.last().is_some_and(|last| last["token"] == "app" && last["method"] == "DELETE"));

    cluster[0].stop().await;
    cluster[0].name = "renamed".into();
    assert_eq!(cluster[0].start_and_wait_exit().await.status.code(), Some(1));
    assert_eq!(lines(&cluster[0]).last().unwrap()["level"], "ERROR");
}

#[tokio::test]
async fn no_secret_is_logged_at_any_level() {
    let secrets = Secrets::new();
    let mut cluster = Cluster::builder().env("TIERGRID_LOG", "trace,openraft=off").prepare(2).await;
    for node in cluster.iter_mut() {
        node.use_tokens(&secrets).use_cluster_secret(&secrets).use_tls(&secrets);
    }
    let cluster = started(cluster).await;
    let token = secrets.read("admin.token");
    let bare = cluster[0].with_token(None);
    let misplaced =
        bare.delete(format!("/v1/spaces/s?access_token={token}")).header("authorization", &token).await;
    assert!(!misplaced.refused(ErrorCode::Unauthenticated).contains(&token));
    let log = cluster[0].log() + &cluster[1].log();
    assert!(log.contains("TRACE"));
    for secret in [&token, &secrets.read("cluster.secret"), secrets.read("node.key").lines().nth(1).unwrap()]
    {
        assert!(!log.contains(secret));
    }
}
