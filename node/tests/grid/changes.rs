//! Patches, changes, leases and transactions, over HTTP.

use std::time::Instant;

use crate::entries::two_nodes;
use crate::harness::*;
use crate::moves::T;

#[tokio::test]
async fn a_change_touches_only_what_it_names() {
    let cluster = two_nodes().await;
    let entry = format!("{T}/entries/1");
    let change = format!("{T}/entries/1/change");
    let first = cluster[0]
        .put(&entry, r#"{"big":123456789012345678901234567890,"f":1.10,"n":1,"gone":0}"#)
        .await
        .version();
    let merged = cluster[1].patch(&entry, r#"{"gone":null,"tags":["a"]}"#).if_match(first).await.expect(200);
    assert_eq!(merged.text(), r#"{"big":123456789012345678901234567890,"f":1.10,"n":1,"tags":["a"]}"#);
    cluster[1].patch(&entry, "{}").if_match(first).await.refused(ErrorCode::PreconditionFailed);

    let operations =
        json!([{"op": "test", "path": "/n", "value": 1}, {"op": "add", "path": "/tags/-", "value": "b"}]);
    assert!(
        cluster[0]
            .patch(&entry, &operations)
            .await
            .refused(ErrorCode::InvalidRequest)
            .contains("json-patch+json")
    );
    assert_eq!(
        cluster[0]
            .patch(&entry, &operations)
            .header("content-type", "application/json-patch+json")
            .await
            .ok()["tags"],
        json!(["a", "b"])
    );

    let increment = json!({"if": {"n": 1}, "increment": {"n": 2}, "remove": {"tags": "a"}});
    for node in 0..2 {
        let changed = cluster[node].post(&change, &increment).key("once").await.ok();
        assert_eq!((&changed["n"], &changed["tags"]), (&json!(3), &json!(["b"])));
    }
    cluster[0].post(&change, &increment).await.refused(ErrorCode::PreconditionFailed);
    assert!(!cluster[0].post(&change, json!({"increment": {"n": u64::MAX}})).await.is_success());
    assert!(
        cluster[0]
            .post(&change, json!({"incremnt": {}}))
            .await
            .refused(ErrorCode::InvalidRequest)
            .contains("`increment`")
    );
    cluster[0].post(format!("{T}/entries/2/change"), &increment).await.refused(ErrorCode::EntryNotFound);
    assert_eq!(cluster[1].get(&entry).await.ok()["n"], 3);
}

#[tokio::test]
async fn a_lease_is_set_renewed_and_removed_and_its_end_hides_the_entry_at_once() {
    let cluster = two_nodes().await;
    let entry = |id: &str| format!("{T}/entries/{id}");
    for id in ["removed", "renewed", "replaced", "shortened", "patched"] {
        cluster[0].put(entry(&format!("{id}?lease=3s")), "{}").await.expect(201);
    }
    cluster[0].post(format!("{T}/entries?lease=3s"), "[{},{}]").await.expect(200);
    let all_ended = Instant::now() + Duration::from_secs(3);
    cluster[1].delete(entry("removed/lease")).await.expect(200).version();
    cluster[1].put(entry("renewed/lease"), json!({"lease": "7d"})).await.expect(200).version();
    cluster[1].put(entry("replaced"), "{}").await.expect(200);
    cluster[1].patch(entry("patched"), json!({"n": 1})).await.expect(200);
    cluster[1].put(entry("shortened/lease"), json!({"lease": "1ms"})).await.expect(200);
    tokio::time::sleep(Duration::from_millis(2)).await;
    cluster[0].get(entry("shortened")).await.refused(ErrorCode::EntryNotFound);
    cluster[0].put(entry("shortened/lease"), json!({"lease": "1h"})).await.refused(ErrorCode::EntryNotFound);
    cluster[0].put(entry("x?lease=0s"), "{}").await.refused(ErrorCode::InvalidRequest);

    tokio::time::sleep_until(all_ended.into()).await;
    let mut left: Vec<_> =
        cluster[1].read_all(T, json!({})).await.iter().map(|entry| entry["id"].to_string()).collect();
    left.sort();
    assert_eq!(left, [r#""removed""#, r#""renewed""#, r#""replaced""#]);
}

#[tokio::test]
async fn long_leases_that_are_shortened_all_end_with_nobody_reading() {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    cluster[0].put(T, json!({"id": "id"})).await.ok();
    let documents = json!((0..30_000).map(|id| json!({"id": id})).collect::<Vec<_>>());
    for lease in ["7d", "500ms"] {
        cluster[0].post(format!("{T}/entries?lease={lease}&timeout=50s"), &documents).await.expect(200);
    }
    cluster
        .wait_for_partitions("s", "the reaper has removed them all", |all| {
            all.iter().all(|p| p.replicas[0].entries == 0)
        })
        .await;
}

#[tokio::test]
async fn changing_the_primary_again_and_again_neither_lengthens_a_lease_nor_ends_it_early() {
    const LEASE: Duration = Duration::from_secs(10);
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let entry = format!("{T}/entries/1");
    let earliest_end = Instant::now() + LEASE;
    cluster[0].put(format!("{entry}?lease=10s"), "{}").await.expect(201);
    // Each backup's copy of the clock is behind by one network delay, which on a busy machine is noticeable.
    let latest_end = Instant::now() + LEASE + Duration::from_secs(1);
    for round in 0.. {
        let primary = cluster.primary_of("s", "1").await;
        if round % 2 == 0 {
            cluster[primary].kill()
        } else {
            cluster[primary].stop().await
        }
        let asked = Instant::now();
        let status = cluster.any().get(format!("{entry}?timeout=50s")).await.status;
        let answered = Instant::now();
        cluster[primary].start().await;
        if status == 404 {
            assert!(answered >= earliest_end, "the lease ended early");
            break;
        }
        assert!(status == 200 && asked < latest_end, "the entry outlived its lease");
    }
    cluster.kill_all();
    cluster.start_all().await;
    cluster[0].get(&entry).await.refused(ErrorCode::EntryNotFound);
}

#[tokio::test]
async fn a_transaction_does_all_or_nothing_within_one_partition() {
    let cluster = two_nodes().await;
    let transact = |node: usize, operations: Value| {
        cluster[node].post("/v1/spaces/s/transactions", json!({"operations": operations}))
    };
    for name in ["account", "order"] {
        cluster[0].put(format!("/v1/spaces/s/types/{name}"), json!({"routing": "owner"})).await.ok();
    }
    let account = "/v1/spaces/s/types/account/entries/1?routing=ann";
    let version = cluster[0].put(account, json!({"owner": "ann", "balance": 10})).await.version();
    let pay = |order: &str| {
        json!([
            {"op": "write", "type": "order", "id": order, "value": {"owner": "ann"}},
            {"op": "change", "type": "account", "id": 1, "routing": "ann", "if_version": version, "change": {"increment": {"balance": -4}}},
            {"op": "get", "type": "order", "id": "none", "routing": "ann"},
            {"op": "check", "type": "account", "id": 1, "routing": "ann", "if": {"balance": 6}},
        ])
    };
    let done = transact(0, pay("a")).key("k").await.ok();
    assert_eq!((&done["results"][1]["value"]["balance"], &done["results"][2]), (&json!(6), &Value::Null));
    assert_eq!(transact(1, pay("a")).key("k").await.ok(), done);
    assert!(transact(1, pay("b")).await.refused(ErrorCode::PreconditionFailed).contains("operation 1"));

    let spread: Vec<_> = (0..20)
        .map(|owner| json!({"op": "write", "type": "order", "id": "c", "value": {"owner": owner}}))
        .collect();
    transact(0, json!(spread)).await.refused(ErrorCode::CrossPartition);
    transact(0, json!([{"op": "delete", "type": "order", "id": "a"}]))
        .await
        .refused(ErrorCode::RoutingRequired);
    transact(0, json!([{"op": "check", "type": "order", "id": "z", "routing": "ann"}]))
        .await
        .refused(ErrorCode::PreconditionFailed);
    transact(0, json!([{"op": "write", "type": "order", "id": "a", "routing": "ann"}]))
        .await
        .refused(ErrorCode::InvalidRequest);
    assert_eq!(cluster[1].get("/v1/spaces/s/types/order").await.ok()["entries"], 1);
    assert_eq!(cluster[1].get(account).await.ok()["balance"], 6);
}
