//! The HTTP contract of the calls on entries. Requests go round the nodes, since any node answers any.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use tiergrid_api::Version;

use crate::harness::*;

const T: &str = "/v1/spaces/s/types/t";

fn entry(id: impl std::fmt::Display) -> String {
    format!("{T}/entries/{id}")
}

/// Two nodes are enough for every call to be both served and forwarded.
pub async fn two_nodes() -> Cluster {
    let cluster = Cluster::start(2).await;
    cluster.create_space("s", json!({"partitions": 4})).await;
    cluster
}

#[tokio::test]
async fn a_document_comes_back_byte_for_byte_under_a_version_that_only_grows() {
    let mut cluster = two_nodes().await;
    let document = "{ \"b\":1.50,\n\"a\":123456789012345678901234567890, \"é\":\"\\u00e9\", \"b\":-0 }";
    let mut last = Version(0);
    for (writer, reader) in [(&cluster[0], &cluster[1]), (&cluster[1], &cluster[0])] {
        reader.get(entry(1)).await.refused(ErrorCode::EntryNotFound);
        let created = writer.put(entry(1), "{}").await.expect(201).version();
        let form = "application/x-www-form-urlencoded";
        let replaced =
            writer.put(entry(1), document).header("content-type", form).await.expect(200).version();
        assert!(last < created && created < replaced);
        for level in ["lease", "quorum", "any"] {
            let reply = reader.get(entry(format!("1?consistency={level}"))).await.expect(200);
            assert_eq!((reply.text().as_str(), reply.version()), (document, replaced));
            assert_eq!(reply.header("content-type"), Some("application/json"));
        }
        let taken = reader.delete(entry(1)).await.expect(200);
        assert_eq!((taken.text().as_str(), taken.version()), (document, replaced));
        writer.delete(entry(1)).await.refused(ErrorCode::EntryNotFound);
        last = replaced;
    }
    cluster.kill_all();
    cluster.start_all().await;
    assert!(cluster[0].put(entry(1), "{}").await.expect(201).version() > last);
}

#[tokio::test]
async fn conditions_decide_whether_a_write_happens() {
    let cluster = two_nodes().await;
    let failed = ErrorCode::PreconditionFailed;
    for node in cluster.iter() {
        node.put(entry(1), "{}").header("if-match", "*").await.refused(failed);
        node.put(entry(1), "{}").if_match(Version(1)).await.refused(failed);
        let first =
            node.put(entry(1), json!({"n": 1})).header("if-none-match", "*").await.expect(201).version();
        node.put(entry(1), "{}").header("if-none-match", "*").await.refused(failed);
        let second = node.put(entry(1), json!({"n": 2})).if_match(first).await.expect(200).version();
        node.put(entry(1), "{}").if_match(first).await.refused(failed);
        node.delete(entry(1)).if_match(first).await.refused(failed);
        node.put(entry(1), "{}").header("if-match", "seven").await.refused(ErrorCode::InvalidRequest);
        assert_eq!(node.get(entry(1)).await.version(), second);
        let third = node.put(entry(1), json!({"n": 3})).header("if-match", "*").await.expect(200).version();
        assert_eq!(node.delete(entry(1)).if_match(third).await.ok()["n"], 3);
    }

    let version = cluster[0].put(entry(2), "{}").await.version();
    let rivals =
        (0..20).map(|n| cluster[n % 2].put(entry(2), json!({"n": n})).if_match(version).into_future());
    let statuses: Vec<_> = join_all(rivals).await.iter().map(|reply| reply.status).collect();
    let winner = cluster[1].get(entry(2)).await.ok()["n"].clone();
    assert_eq!(statuses, (0..20).map(|n| if winner == n { 200 } else { 412 }).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_declaration_names_the_id_and_the_routing_field() {
    let cluster = two_nodes().await;
    cluster[0].get(T).await.refused(ErrorCode::TypeNotFound);
    cluster[0].put(T, json!({"id": "other"})).await.expect(200);
    let declaration = json!({"id": "no", "routing": "who.name"});
    cluster[0].put(T, &declaration).await.expect(200);
    let described = cluster[1].get(T).await.ok();
    assert_eq!((&described["id"], &described["routing"]), (&json!("no"), &json!("who.name")));

    let order = |no: Value, name: Value| json!({"no": no, "who": {"name": name}});
    let anns = order(json!(1), json!("ann"));
    let sevens = order(json!("1"), json!(7));
    cluster[0].put(entry("1?routing=ann"), &anns).await.expect(201);
    cluster[1].post(format!("{T}/entries"), json!([sevens])).await.expect(200);
    for node in cluster.iter() {
        assert_eq!(node.get(entry("1?routing=ann")).await.ok(), anns);
        assert_eq!(node.get(entry("1?routing=7")).await.ok(), sevens);
        node.get(entry("1?routing=bob")).await.refused(ErrorCode::EntryNotFound);
        node.get(entry(1)).await.refused(ErrorCode::RoutingRequired);
        node.delete(entry(1)).await.refused(ErrorCode::RoutingRequired);
        node.post(format!("{T}/get"), json!({"ids": [1]})).await.refused(ErrorCode::RoutingRequired);
        let found = node.post(format!("{T}/get"), json!({"ids": [{"id": 1, "routing": 7}]})).await.ok();
        assert_eq!((&found["entries"][0]["id"], &found["entries"][0]["routing"]), (&json!("1"), &json!("7")));

        node.put(entry("2?routing=ann"), &anns).await.refused(ErrorCode::InvalidRequest);
        node.put(entry("1?routing=bob"), &anns).await.refused(ErrorCode::InvalidRequest);
        node.put(entry("1?routing=ann"), order(json!(1), json!(1.5)))
            .await
            .refused(ErrorCode::InvalidRequest);
        node.put(T, json!({"id": "no"})).await.refused(ErrorCode::Conflict);
        node.put(T, json!({"id": "other", "routing": "who.name"})).await.refused(ErrorCode::Conflict);
        node.put(T, &declaration).await.expect(200);
    }

    let many: Value = (2..=30).map(|no| order(json!(no), json!("ann"))).collect();
    cluster[0].post(format!("{T}/entries"), many).await.expect(200);
    let partitions = cluster.partitions("s").await;
    assert!(partitions.iter().any(|partition| partition.primary().unwrap().entries >= 30), "{partitions:?}");
    assert!(cluster[1].read_all(T, json!({})).await.iter().all(|entry| entry["routing"].is_string()));
}

#[tokio::test]
async fn a_node_that_missed_a_declaration_refuses_nothing_for_that() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    cluster[2].kill();
    cluster.wait_all_up().await;
    cluster[0].put(format!("{T}?timeout=50s"), json!({"routing": "who"})).await.ok();
    cluster[0].put(entry(1), json!({"who": "ann"})).await.expect(201);
    cluster[2].spawn();
    eventually("n3 answers", async || cluster[2].get(entry("1?routing=ann&timeout=50s")).try_send().await)
        .await
        .expect(200);
}

#[tokio::test]
async fn a_bulk_write_says_what_became_of_each_document() {
    let cluster = two_nodes().await;
    let bulk = format!("{T}/entries");
    cluster[0].put(T, json!({"id": "id"})).await.ok();
    let array =
        cluster[0].post(&bulk, r#"[{"id":3},{"id":"a"},{"id":-1},{"id":3,"last":true}]"#).await.expect(200);
    assert_eq!(array.json(), json!({"written": 4, "ids": ["3", "a", "-1", "3"]}));
    let lines = cluster[1].post(&bulk, "{\"id\":4}\r\n\n{\"id\":5}\n").await.expect(200);
    assert_eq!(lines.json(), json!({"written": 2, "ids": ["4", "5"]}));
    assert_eq!(cluster[1].post(&bulk, "[]").await.ok(), json!({"written": 0, "ids": []}));

    let partly = cluster[0]
        .post(&bulk, json!([{"id": 6}, {"id": 1.5}, {"id": "x".repeat(1025)}]))
        .await
        .expect(207)
        .json();
    let errors: Value =
        partly["errors"].as_array().unwrap().iter().map(|e| json!([e["index"], e["code"]])).collect();
    assert_eq!((&partly["written"], errors), (&json!(1), json!([[1, "invalid_request"], [2, "too_large"]])));
    for malformed in [r#"[{"id":7},{"id":8"#, "{\"id\":7}\n{id:8}", r#"[{"id":7}] x"#] {
        cluster[1].post(&bulk, malformed).await.refused(ErrorCode::InvalidRequest);
    }

    let found = cluster[1].post(format!("{T}/get"), json!({"ids": [6, 7, "a", "3", 6]})).await.ok();
    let values: Value =
        found["entries"].as_array().unwrap().iter().map(|entry| entry["value"].clone()).collect();
    assert_eq!(values, json!([{"id": 6}, null, {"id": "a"}, {"id": 3, "last": true}, {"id": 6}]));
    let version = cluster[0].get(entry(6)).await.version();
    assert_eq!(found["entries"][0], json!({"id": "6", "version": version, "value": {"id": 6}}));
    assert!(found["entries"][1].is_null());
}

#[tokio::test]
async fn pages_give_every_entry_once_from_any_node() {
    let cluster = two_nodes().await;
    let bulk = format!("{T}/entries");
    let read = format!("{T}/read");
    let written = cluster[0].post(&bulk, (0..250).map(|n| json!({"n": n})).collect::<Value>()).await.ok();
    let mut unseen: BTreeSet<_> = written["ids"].as_array().unwrap().iter().map(Value::to_string).collect();
    assert_eq!(unseen.len(), 250, "generated ids are distinct");
    cluster[0].put("/v1/spaces/s/types/t2/entries/1", "{}").await.expect(201);
    assert_eq!(cluster[1].get(T).await.ok()["entries"], 250);
    assert_eq!(cluster[1].post(&read, "{}").await.ok()["entries"].as_array().unwrap().len(), 100);

    let mut query = json!({"limit": 37});
    for node in cluster.iter().cycle().take(250) {
        let mut page = node.post(&read, &query).await.ok();
        let entries = page["entries"].as_array().unwrap();
        assert!(entries.len() <= 37);
        assert!(entries.iter().all(|entry| unseen.remove(&entry["id"].to_string())), "{page}");
        // The entry that the cursor stands on may go.
        if let Some(last) = entries.last() {
            node.delete(entry(last["id"].as_str().unwrap())).await.ok();
        }
        query["cursor"] = page["cursor"].take();
        if query["cursor"].is_null() {
            break;
        }
    }
    assert!(unseen.is_empty() && query["cursor"].is_null(), "{unseen:?}");

    for bad in [json!({"limit": 10_001}), json!({"cursor": "nonsense"}), json!({"limt": 1})] {
        cluster[0].post(&read, bad).await.expect(400);
    }
    let empty = cluster[0].post("/v1/spaces/s/types/unwritten/read", "{}").await.ok();
    assert_eq!(empty, json!({"entries": [], "cursor": null}));
}

#[tokio::test]
async fn a_key_stands_for_one_request_within_its_space() {
    let cluster = two_nodes().await;
    let racing = (0..10).map(|n| cluster[n % 2].put(entry(1), "{}").key("k").into_future());
    let versions: BTreeSet<_> =
        join_all(racing).await.into_iter().map(|reply| reply.expect(201).version()).collect();
    assert_eq!(versions, [cluster[0].get(entry(1)).await.version()].into());
    cluster[1].put(entry("1?timeout=9s"), "{}").key("k").await.expect(201);

    cluster[0].put(entry(1), json!({"n": 1})).key("k").await.refused(ErrorCode::Conflict);
    cluster[1].delete(entry(1)).key("k").await.refused(ErrorCode::Conflict);
    cluster[1].post(format!("{T}/entries"), "[{}]").key("k").await.refused(ErrorCode::Conflict);
    for other_partition in 2..10 {
        cluster[0].put(entry(other_partition), "{}").key("k").await.refused(ErrorCode::Conflict);
    }
    assert_eq!(cluster[0].read_all(T, json!({})).await.len(), 1);

    cluster[0].delete(entry(2)).key("miss").await.refused(ErrorCode::EntryNotFound);
    cluster[0].put(entry(2), "{}").await.expect(201);
    cluster[1].delete(entry(2)).key("miss").await.refused(ErrorCode::EntryNotFound);
    cluster[1].get(entry(2)).await.ok();

    cluster[0].put(entry(3), "{}").key("k".repeat(256)).await.refused(ErrorCode::InvalidRequest);
    cluster.create_space("other", json!({"partitions": 1})).await;
    cluster[0].put("/v1/spaces/other/types/t/entries/9", "{}").key("k").await.expect(201);
}

#[tokio::test]
async fn any_text_is_an_id() {
    let cluster = two_nodes().await;
    let encode =
        |id| percent_encoding::utf8_percent_encode(id, percent_encoding::NON_ALPHANUMERIC).to_string();
    let longest = "é".repeat(512);
    let in_path = [
        "a/b", "a%2Fb", "a b", "a+b", "?#&=", "%", "\0", "a\r\nb", "\"\\", "😀", "007", "7", "-", "get",
        &longest,
    ];
    let addresses = in_path.map(|id| (id, encode(id))).into_iter();
    let addresses: Vec<_> = addresses.chain([".", ".."].map(|id| (id, format!("-?id={id}")))).collect();
    for (id, address) in &addresses {
        cluster[0].put(entry(address), json!({"mine": id})).await.expect(201);
        assert_eq!(cluster[1].get(entry(address)).await.ok()["mine"], *id);
    }
    let stored = cluster[1].read_all(T, json!({})).await;
    assert_eq!(stored.len(), addresses.len());
    assert!(stored.iter().all(|entry| entry["id"] == entry["value"]["mine"]), "{stored:?}");
    assert_eq!(cluster[0].get(entry("a+b")).await.ok()["mine"], "a+b");

    cluster[0].put(entry("%FF"), "{}").await.refused(ErrorCode::InvalidRequest);
    cluster[0].put(entry("x".repeat(1025)), "{}").await.refused(ErrorCode::TooLarge);
}

#[tokio::test]
async fn an_entry_is_read_from_disk_after_a_restart_and_then_from_the_cache() {
    let mut cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 1, "cache": {"initial_load": 0}})).await;
    cluster[0].put(entry(1), "{}").await.expect(201);
    cluster[0].stop().await;
    cluster[0].start().await;
    assert_eq!(cluster[0].get(entry(1)).await.header("tiergrid-tier"), Some("disk"));
    assert_eq!(cluster[0].get(entry(1)).await.header("tiergrid-tier"), Some("cache"));
    cluster[0].put(entry(1), json!({"n": 2})).await.expect(200);
    assert_eq!(cluster[0].get(entry(1)).await.ok()["n"], 2);
}
