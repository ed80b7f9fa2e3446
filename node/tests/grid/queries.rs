//! Reads, counts, aggregates, indexes, and clearing or changing by a query.

use crate::harness::*;

const T: &str = "/v1/spaces/s/types/t";

fn row(n: u64) -> Value {
    json!({"id": n, "group": n % 13, "even": n.is_multiple_of(2), "name": {"last": format!("n{}", n % 100)}})
}

async fn loaded(nodes: usize, rows: u64) -> Cluster {
    let cluster = Cluster::start(nodes).await;
    cluster.create_space("s", json!({"partitions": 4})).await;
    cluster[0].put(T, json!({"id": "id"})).await.ok();
    cluster[0].post(format!("{T}/entries"), Value::from_iter((0..rows).map(row))).await.expect(200);
    cluster
}

async fn declare(node: &Http, fields: &[&str]) {
    let indexes: Vec<_> = fields.iter().map(|field| json!({"fields": [field]})).collect();
    node.put(T, json!({"id": "id", "indexes": indexes})).await.ok();
}

async fn wait_built(node: &Http) {
    let built = |index: &Value| index["state"] == "ready" && index["progress"] == 100;
    wait_until("the indexes are ready", async || {
        node.get(T).await.json()["indexes"].as_array().is_some_and(|all| all.iter().all(built))
    })
    .await;
}

async fn call(node: &Http, verb: &str, query: Value) -> Value {
    node.post(format!("{T}/{verb}"), query).await.ok()
}

fn ids(entries: &[Value]) -> Vec<u64> {
    entries.iter().map(|entry| entry["id"].as_str().unwrap().parse().unwrap()).collect()
}

#[tokio::test]
async fn answers_are_the_same_with_and_without_indexes() {
    let cluster = loaded(1, 1300).await;
    let node = &cluster[0];
    let mut expected: Vec<u64> = (0..1300).filter(|n| n % 13 >= 11).collect();
    expected.sort_by_key(|n| (std::cmp::Reverse(n % 13), n.to_string()));
    for (indexes, used, scanned) in
        [(&[][..], json!([]), 1300), (&["even", "group"], json!(["group"]), 100), (&[], json!([]), 1300)]
    {
        declare(node, indexes).await;
        wait_built(node).await;
        let query = json!({"where": "group >= ?", "params": [11], "order_by": ["-group"], "select": ["name.last"], "limit": 30});
        let entries = node.read_all(T, query).await;
        assert_eq!(
            (ids(&entries), &entries[0]["value"]),
            (expected.clone(), &json!({"name": {"last": "n0"}}))
        );

        let counted =
            call(node, "count", json!({"template": {"even": true, "group": 3}, "explain": true})).await;
        assert_eq!(
            (&counted["count"], &counted["explain"]["indexes"], &counted["explain"]["scanned"]),
            (&json!(50), &used, &json!(scanned))
        );

        let aggregates = json!({"n": "count(*)", "mean": "avg(id)", "most": "max(name.last)"});
        let query = json!({"where": "group < 5", "group_by": ["group"], "aggregates": aggregates, "order_by": ["-mean"], "limit": 1});
        assert_eq!(
            call(node, "aggregate", query).await,
            json!({"rows": [{"group": 4, "n": 100, "mean": 647.5, "most": "n99"}]})
        );
    }
}

#[tokio::test]
async fn a_page_is_full_and_in_order_even_if_one_partition_has_all_of_it() {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({})).await;
    let node = &cluster[0];
    node.put(T, json!({"id": "id", "routing": "who", "indexes": [{"fields": ["who", "n"], "unique": true}]}))
        .await
        .ok();
    let rows = (0..300)
        .map(|n| json!({"id": n, "n": n, "who": if n < 200 { "ann".to_owned() } else { n.to_string() }}));
    node.post(format!("{T}/entries"), Value::from_iter(rows)).await.expect(200);
    let page = call(node, "read", json!({"order_by": ["n"], "limit": 210})).await;
    assert_eq!(ids(page["entries"].as_array().unwrap()), Vec::from_iter(0..210));
    for (query, count) in [
        (json!({"routing": "ann"}), 200),
        (json!({"routing": 250}), 1),
        (json!({"where": "who = 'ann' AND n < 7"}), 7),
    ] {
        assert_eq!(call(node, "count", query).await["count"], count);
    }
    node.put(format!("{T}/entries/x"), json!({"who": "ann", "n": 1.0}))
        .await
        .refused(ErrorCode::UniqueViolation);
    node.put(T, json!({"id": "id", "routing": "who", "indexes": [{"fields": ["n"], "unique": true}]}))
        .await
        .refused(ErrorCode::InvalidRequest);
}

#[tokio::test]
async fn a_bad_query_is_refused_with_its_cause() {
    let cluster = loaded(1, 10).await;
    let cursor = call(&cluster[0], "read", json!({"limit": 1})).await["cursor"].take();
    for (verb, query, code, cause) in [
        ("read", json!({"where": "a = = 1"}), ErrorCode::InvalidQuery, "column 5"),
        ("read", json!({"where": "a".repeat(65 << 10)}), ErrorCode::TooLarge, "limit"),
        ("read", json!({"wehre": "a"}), ErrorCode::InvalidRequest, "did you mean `where`"),
        ("read", json!({"limit": 10_001}), ErrorCode::InvalidRequest, "`limit`"),
        ("read", json!({"cursor": cursor, "order_by": ["group"]}), ErrorCode::InvalidRequest, "`cursor`"),
        ("count", json!({"routing": "x"}), ErrorCode::InvalidRequest, "no routing field"),
        ("clear", json!({"limit": 1}), ErrorCode::InvalidRequest, "`limit` means nothing to `clear`"),
        ("change", json!({}), ErrorCode::InvalidRequest, "`change`"),
        (
            "change",
            json!({"change": {"set": {"id": "x"}}}),
            ErrorCode::InvalidRequest,
            "identifies the entry",
        ),
        (
            "aggregate",
            json!({"aggregates": {"n": "average(id)"}}),
            ErrorCode::InvalidQuery,
            "did you mean `avg`",
        ),
    ] {
        let detail = cluster[0].post(format!("{T}/{verb}"), query).await.refused(code);
        assert!(detail.contains(cause), "{detail}");
    }
    assert_eq!(call(&cluster[0], "count", json!({})).await["count"], 10);
}

#[tokio::test]
async fn a_change_or_clear_of_many_steps_happens_once_under_its_key() {
    let cluster = loaded(1, 6000).await;
    let node = &cluster[0];
    declare(node, &["group"]).await;
    wait_built(node).await;
    let raise = json!({"where": "group >= 1", "change": {"increment": {"group": 100}}});
    for _ in 0..2 {
        assert_eq!(node.post(format!("{T}/change"), &raise).key("raise").await.ok()["count"], 5538);
        assert_eq!(call(node, "count", json!({"where": "group BETWEEN 101 AND 112"})).await["count"], 5538);
    }
    node.post(format!("{T}/clear"), "{}").key("raise").await.refused(ErrorCode::Conflict);
    for _ in 0..2 {
        assert_eq!(node.post(format!("{T}/clear"), "{}").key("clear").await.ok()["count"], 6000);
        node.put(format!("{T}/entries/zz"), "{}").await.ok();
    }
    assert_eq!(call(node, "count", json!({})).await["count"], 1);
}

#[tokio::test]
async fn a_build_a_count_and_a_cursor_all_survive_the_loss_of_a_node() {
    let mut cluster = loaded(3, 13_000).await;
    declare(&cluster[0], &["group", "name.last"]).await;
    cluster[0].kill();
    wait_built(&cluster[1]).await;
    cluster[0].start().await;

    let mut query = json!({"where": "group < 3", "limit": 2000});
    let mut first = call(&cluster[1], "read", query.clone()).await;
    let survivor = cluster[2].http();
    let counting = async {
        for _ in 0..60 {
            let reply = survivor.post(format!("{T}/count"), json!({"where": "group < 3"})).await;
            assert!(reply.status == 503 || reply.ok()["count"] == 3000, "{reply:?}");
        }
    };
    tokio::join!(counting, cluster[1].stop());
    query["cursor"] = first["cursor"].take();
    let mut all = ids(first["entries"].as_array().unwrap());
    all.extend(ids(&survivor.read_all(T, query).await));
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter((0..13_000).filter(|n| n % 13 < 3)));
    cluster[1].start().await;
    cluster.verify("s").await;
}

#[tokio::test]
async fn a_replica_that_missed_deletes_agrees_with_them_as_the_primary() {
    let mut cluster = loaded(3, 130).await;
    declare(&cluster[0], &["group"]).await;
    wait_built(&cluster[0]).await;
    cluster[2].pause();
    let cleared =
        async || cluster[0].post(format!("{T}/clear"), json!({"where": "group = 3"})).key("k").await;
    wait_until("the clear is done", async || cleared().await.json()["count"] == 10).await;
    cluster[2].resume();
    cluster.wait_balanced("s").await;
    let counted = call(&cluster[2], "count", json!({"where": "group IN (3, 4)", "explain": true})).await;
    assert_eq!((&counted["count"], &counted["explain"]["indexes"]), (&json!(10), &json!(["group"])));
    let got = call(&cluster[2], "get", json!({"ids": Vec::from_iter((3..130).step_by(13))})).await;
    assert_eq!(got["entries"], json!(vec![Value::Null; 10]));
}
