//! The memory tiers and their limits, as a user of a cluster meets them.

use crate::harness::*;

const T: &str = "/v1/spaces/s/types/t";

async fn metric(node: &Node, name: &str) -> f64 {
    let text = node.get("/metrics").await.expect(200).text();
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("tiergrid_{name} ")));
    value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
}

/// Writes entries of 256 KiB until one is refused for room.
async fn fill(node: &Node, code: ErrorCode) -> usize {
    let document = format!(r#"{{"pad":"{}"}}"#, "x".repeat(256 << 10));
    for n in 0..4000 {
        let reply = node.put(format!("{T}/entries/{n}"), &document).await;
        if !reply.is_success() {
            reply.refused(code);
            return n;
        }
    }
    panic!("no write was refused");
}

async fn clear_and_resume(node: &Node) {
    node.get(format!("{T}/entries/0")).await.ok();
    node.post(format!("{T}/take"), json!({"limit": 1})).await.ok();
    node.post(format!("{T}/clear"), json!({})).await.ok();
    wait_until("writes resume", async || node.put(format!("{T}/entries/new"), json!({})).await.is_success())
        .await;
}

#[tokio::test]
async fn full_memory_refuses_writes_until_a_clear() {
    for settings in [json!({"storage": {"driver": "memory"}}), json!({"cache": {"policy": "all_in_cache"}})] {
        let cluster = Cluster::builder().flag("--memory", "128m").start(1).await;
        cluster.create_space("s", settings).await;
        let written = fill(&cluster[0], ErrorCode::MemoryShortage).await;
        assert!((10..512).contains(&written), "{written}");
        clear_and_resume(&cluster[0]).await;
    }
}

#[tokio::test]
async fn a_backup_that_is_short_of_room_makes_its_primary_refuse() {
    let mut cluster = Cluster::builder().prepare(3).await;
    cluster[2].flag("--set", "off_heap.size=8m");
    cluster.start_all().await;
    cluster.wait_all_up().await;
    cluster.create_space("s", json!({"partitions": 3, "storage": {"driver": "memory"}})).await;
    cluster.wait_balanced("s").await;
    assert!(fill(&cluster[0], ErrorCode::OffHeapMemoryShortage).await >= 20);
    // Of these, two in three have their primary on a node with room.
    wait_until("every partition refuses", async || {
        let mut refused = true;
        for n in 0..30 {
            refused &= !cluster[0].put(format!("{T}/entries/small{n}"), json!({})).await.is_success();
        }
        refused
    })
    .await;
    cluster.verify("s").await;
    clear_and_resume(&cluster[0]).await;
}

#[tokio::test]
async fn a_volatile_space_outlives_each_node_but_not_all() {
    for storage in [json!({"driver": "memory"}), json!({"persistent": false})] {
        let mut cluster = Cluster::start(3).await;
        cluster.create_space("s", json!({"partitions": 2, "storage": storage})).await;
        let writers = Writers::start(cluster.handles(), T);
        for node in 0..3 {
            writers.progress(30).await;
            cluster[node].kill();
            writers.progress(30).await;
            cluster[node].start().await;
            cluster.wait_settled("s").await;
        }
        writers.stop().await.assert_kept(&cluster[0]).await;
        cluster.verify("s").await;
        cluster.kill_all();
        cluster.start_all().await;
        cluster.wait_settled("s").await;
        assert_eq!(cluster[0].read_all(T, json!({})).await.len(), 0);
        cluster[0].put(format!("{T}/entries/a"), json!({})).await.expect(201);
    }
}

#[tokio::test]
async fn indexed_fields_are_read_off_heap_after_a_restart_and_the_metrics_show_it() {
    let mut cluster = Cluster::start(1).await;
    cluster
        .create_space(
            "s",
            json!({"off_heap_cache": {"threshold": "8m"}, "cache": {"size": 1, "initial_load": 0}}),
        )
        .await;
    cluster[0].put(T, json!({"indexes": [{"fields": ["n"]}]})).await.ok();
    for n in 0..50 {
        cluster[0].put(format!("{T}/entries/{n}"), json!({"n": n, "other": true})).await.expect(201);
    }
    cluster[0].kill();
    cluster[0].start().await;
    eventually("the query reads no disk", async || {
        let page = cluster[0]
            .post(format!("{T}/read"), json!({"where": "n >= 40", "select": ["n"], "explain": true}))
            .await
            .ok();
        assert_eq!(page["entries"].as_array().unwrap().len(), 10);
        if page["explain"]["disk"] == 0 && page["explain"]["off_heap"] == 10 { Ok(()) } else { Err(page) }
    })
    .await;
    assert!(metric(&cluster[0], r#"off_heap_cache_bytes{space="s",type="t"}"#).await > 0.0);
    assert!(metric(&cluster[0], "off_heap_objects").await >= 100.0);
    cluster[0].get(format!("{T}/entries/1")).await.ok();
    assert_eq!(metric(&cluster[0], r#"cache_misses_total{space="s"}"#).await, 1.0);

    cluster[0]
        .put("/v1/spaces/s", json!({"cache": {"size": 100, "hot": [{"type": "t", "where": "n < 5"}]}}))
        .await
        .ok();
    wait_until("the hot entries are loaded", async || {
        metric(&cluster[0], r#"cache_entries{space="s"}"#).await >= 5.0
    })
    .await;
    let wrong =
        cluster[0].put("/v1/spaces/s", json!({"cache": {"hot": [{"type": "t", "where": "n <"}]}})).await;
    assert!(!wrong.is_success() && wrong.text().contains("cache.hot"), "{}", wrong.text());
}

#[tokio::test]
async fn a_request_that_finds_no_room_gets_429_and_is_not_applied() {
    let cluster = Cluster::builder().flag("--memory", "64m").start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let mut hog = tokio::net::TcpStream::connect(cluster[0].address()).await.unwrap();
    let head =
        format!("PUT {T}/entries/large HTTP/1.1\r\nhost: localhost\r\ncontent-length: 4000000\r\n\r\n{{");
    tokio::io::AsyncWriteExt::write_all(&mut hog, head.as_bytes()).await.unwrap();
    let mut id = 0;
    let refused = eventually("a write is refused", async || {
        id += 1;
        let reply = cluster[0].put(format!("{T}/entries/{id}?timeout=200ms"), "{}").await;
        if reply.is_success() { Err(id) } else { Ok(reply) }
    });
    refused.await.refused(ErrorCode::Overloaded);
    cluster[0].get(format!("{T}/entries/{id}")).await.refused(ErrorCode::EntryNotFound);
    drop(hog);
    cluster[0].put(format!("{T}/entries/{id}"), "{}").await.expect(201);
}

#[tokio::test]
async fn above_the_high_watermark_only_large_reads_are_refused_of_a_space_on_disk() {
    let mut builder = Cluster::builder().flag("--memory", "128m").flag("--set", "memory.release=true");
    for (mark, percent) in
        [("low_watermark", 5), ("write_check", 6), ("write_block", 7), ("high_watermark", 8)]
    {
        builder = builder.flag("--set", format!("memory.{mark}={percent}"));
    }
    let cluster = builder.start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    cluster[0].post(format!("{T}/entries"), "{}\n{}\n{}").await.expect(200);
    cluster[0].post(format!("{T}/read"), json!({"limit": 10000})).await.refused(ErrorCode::MemoryShortage);
    assert_eq!(cluster[0].read_all(T, json!({"limit": 2})).await.len(), 3);
    assert_eq!(
        cluster[0].post(format!("{T}/take"), json!({"limit": 1})).await.ok()["entries"][0]["value"],
        json!({})
    );
    assert_eq!(cluster[0].post(format!("{T}/clear"), "{}").await.ok()["count"], 2);
}

#[tokio::test]
async fn from_the_low_watermark_on_freed_pages_are_returned_only_if_the_setting_asks() {
    // Any node is above 1% of its budget, and this one stays far below `write_block`.
    let builder = Cluster::builder().flag("--set", "memory.low_watermark=1");
    let mut cluster = builder.env("TIERGRID_LOG", "warn,tiergrid::server=debug").start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let document = json!({"pad": "x".repeat(2 << 20)}).to_string();
    let releases_after_a_write = async |node: &Node| {
        node.put(format!("{T}/entries/1"), &document).await.ok();
        node.log().contains("freed pages were returned")
    };
    for _ in 0..5 {
        assert!(!releases_after_a_write(&cluster[0]).await);
    }
    cluster[0].stop().await;
    cluster[0].flag("--set", "memory.release=true").start().await;
    wait_until("a release is logged", async || releases_after_a_write(&cluster[0]).await).await;
}

#[tokio::test]
async fn the_debug_log_says_what_the_off_heap_cache_spared() {
    let mut cluster = Cluster::builder().env("TIERGRID_LOG", "warn,tiergrid_store=debug").start(3).await;
    let settings = json!({"partitions": 1, "off_heap_cache": {"threshold": "8m"}, "cache": {"size": 1}});
    cluster.create_space("s", settings).await;
    cluster[0].put(T, json!({"indexes": [{"fields": ["n"]}]})).await.ok();
    let primary = cluster.primary_of("s", "1").await;
    let logged = |node: usize, words: &str| cluster[node].log().contains(words);
    wait_until("a clear and a backup's take read no document", async || {
        cluster[0].post(format!("{T}/entries"), "{\"n\":1}\n{\"n\":2,\"other\":1}").await.expect(200);
        cluster[0].post(format!("{T}/count"), json!({"where": "other = 1"})).await.ok();
        cluster[0].post(format!("{T}/take"), json!({"where": "n = 1"})).await.ok();
        assert_eq!(cluster[0].post(format!("{T}/clear"), json!({"where": "n = 2"})).await.ok()["count"], 1);
        logged(primary, r#"source="off-heap""#) && logged((primary + 1) % 3, r#"source="primary""#)
    })
    .await;
    cluster[0].post(format!("{T}/entries"), "{\"n\":3,\"other\":4}").await.expect(200);
    let taken = cluster[0].post(format!("{T}/take"), "{}").key("k").await.ok();
    assert_eq!(taken["entries"][0]["value"]["other"], 4);
    assert!(["qualifies=true", "qualifies=false", "disk=0"].iter().all(|words| logged(primary, words)));
    cluster.verify("s").await;
    cluster[primary].kill();
    assert_eq!(
        cluster.any().post(format!("{T}/take"), "{}").key("k").await.ok()["entries"],
        taken["entries"]
    );
}

#[tokio::test]
async fn the_arena_is_empty_again_after_clears_race_writes_and_the_space_is_dropped() {
    let cluster = Cluster::start(1).await;
    let before = metric(&cluster[0], "off_heap_used_bytes").await;
    cluster.create_space("s", json!({"partitions": 2, "storage": {"driver": "memory"}})).await;
    let replace = async {
        for n in 0..150 {
            let document = json!({"pad": "x".repeat(n * 331 % 20_000)});
            cluster[0].put(format!("{T}/entries/{}", n % 10), document).await.ok();
        }
    };
    let clear = async {
        for _ in 0..30 {
            cluster[0].post(format!("{T}/clear"), "{}").await.ok();
        }
    };
    tokio::join!(replace, clear);
    assert!(metric(&cluster[0], "off_heap_used_bytes").await > before);
    cluster[0].delete("/v1/spaces/s").await.ok();
    wait_until("the arena is as it was", async || metric(&cluster[0], "off_heap_used_bytes").await == before)
        .await;
}

#[tokio::test]
async fn a_clear_of_a_full_arena_ends_the_backups_that_would_have_to_keep_it() {
    let cluster = Cluster::builder().flag("--memory", "256m").start(1).await;
    cluster.create_space("s", json!({"partitions": 1, "storage": {"driver": "memory"}})).await;
    let written = fill(&cluster[0], ErrorCode::MemoryShortage).await;
    let path = "/v1/spaces/s/partitions/0/backup";
    let mut cursors = Vec::new();
    for _ in 0..4 {
        cursors.push(cluster[0].post(path, "{}").await.ok()["cursor"].take());
    }
    assert_eq!(cluster[0].post(format!("{T}/clear"), "{}").await.ok()["count"], written);
    cluster[0].post(path, json!({"cursor": cursors[0]})).await.refused(ErrorCode::Conflict);
    cluster[0].put(format!("{T}/entries/new?timeout=30s"), "{}").await.expect(201);
}
