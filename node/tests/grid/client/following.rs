//! The calls that last: updates under contention, streams, workers and the near cache, through faults.

use std::cell::RefCell;
use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use tiergrid_client::{Change, Envelope, Error, EventKind};

use super::{behind_relay, entries_at};
use crate::harness::*;

#[derive(Debug, serde::Serialize, serde::Deserialize)]
struct Counter {
    n: u64,
}

#[tokio::test]
async fn concurrent_updates_all_count_and_keep_the_lease_and_unknown_fields() {
    let (cluster, relay, entries) = behind_relay().await;
    let path = "/v1/spaces/s/types/t/entries/1";
    cluster[0]
        .put(format!("{path}?lease=1h"), r#"{"n":0,"other":123456789012345678901234}"#)
        .await
        .expect(201);
    let counters = entries.cast::<Counter>();
    relay.lose_replies(3);
    try_join_all((0..12).map(|_| counters.update(1, |counter| counter.n += 1))).await.unwrap();

    assert_eq!(cluster[0].get(path).await.text(), r#"{"n":12,"other":123456789012345678901234}"#);
    assert!(entries.query().with_leases().first().await.unwrap().unwrap().lease.is_some());
    assert!(counters.update(2, |counter| counter.n += 1).await.unwrap().is_none());
}

#[tokio::test]
async fn takes_changes_and_transactions_whose_replies_are_lost_happen_once() {
    let (_cluster, relay, entries) = behind_relay().await;
    try_join_all((0..6).map(|n| entries.put(n, &json!({"n": 0})).into_future())).await.unwrap();
    let space =
        tiergrid_client::Client::builder().direct(false).connect([&relay.url]).await.unwrap().space("s");
    let increment = || Change::new().increment("n", 1);

    relay.lose_replies(2);
    assert_eq!(entries.query().change(increment()).await.unwrap(), 6);
    relay.lose_replies(2);
    assert_eq!(entries.change(0, increment()).await.unwrap().value["n"], 2);
    relay.lose_replies(2);
    let done = space.transaction().change(&entries, 0, increment()).await.unwrap();
    assert_eq!(done.value(0).unwrap(), Some(json!({"n": 3})));
    relay.lose_replies(2);
    assert_eq!(entries.query().limit(2).take().await.unwrap().len(), 2);
    relay.lose_replies(2);
    assert_eq!(entries.query().clear().await.unwrap(), 4);
}

#[tokio::test]
async fn pages_and_events_go_on_through_the_loss_of_each_node() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 3})).await;
    let entries = entries_at(&cluster.urls()).await;
    try_join_all((0..30).map(|n| entries.put(n, &json!({"n": n})).into_future())).await.unwrap();
    let mut pages = entries.filter("n < ?").bind(30).order_by(["n"]).page_size(4).stream();
    let mut events = entries.events().await.unwrap();

    let mut read = Vec::new();
    let mut heard = Vec::new();
    let number = |entry: Envelope<Value>| entry.value["n"].as_u64().unwrap();
    for round in 0..3 {
        cluster[round].kill();
        for n in 30 + round * 10..40 + round * 10 {
            entries.put(n, &json!({"n": n})).await.unwrap();
            read.push(number(pages.try_next().await.unwrap().unwrap()));
        }
        for _ in 0..10 {
            heard.push(number(events.try_next().await.unwrap().unwrap().entry));
        }
        cluster[round].start().await;
        cluster.wait_settled("s").await;
    }
    assert!(pages.next().await.is_none());
    heard.sort();
    assert_eq!([read, heard].concat(), (0..60).collect::<Vec<_>>());
}

#[tokio::test]
async fn an_event_stream_outlives_an_outage_and_resumes_from_a_stored_id() {
    let (cluster, relay, entries) = behind_relay().await;
    let direct = entries_at(cluster[0].url()).await;
    let mut events = entries.with_timeout(Duration::from_secs(2)).events().await.unwrap();
    relay.set_cut(true);
    direct.put(1, &json!({})).await.unwrap();
    assert!(matches!(events.try_next().await, Err(Error::Unavailable { .. })));
    relay.set_cut(false);
    let first = events.try_next().await.unwrap().unwrap();
    assert_eq!(first.kind, EventKind::Write);

    direct.delete(1).await.unwrap();
    let mut resumed = entries.events().after(first.id.as_str().to_owned().into()).await.unwrap();
    assert_eq!(resumed.try_next().await.unwrap().unwrap().kind, EventKind::Take);
}

#[tokio::test]
async fn a_worker_tries_a_failed_job_again_and_is_not_stopped_by_a_malformed_one() {
    let (_cluster, _relay, entries) = behind_relay().await;
    try_join_all((0..8).map(|n| entries.put(n, &json!({"n": n})).into_future())).await.unwrap();
    entries.put("odd", &json!({"n": "text"})).await.unwrap();

    let starts = RefCell::new(BTreeMap::new());
    let work = async |job: Envelope<Counter>| {
        let count = *starts.borrow_mut().entry(job.value.n).and_modify(|count| *count += 1).or_insert(1);
        if job.value.n == 3 && count == 1 { Err(()) } else { Ok(()) }
    };
    let (sender, mut errors) = tokio::sync::mpsc::unbounded_channel();
    let stop = async {
        assert!(matches!(errors.recv().await, Some(Error::Decode { .. })));
        wait_until("only the odd job is left", async || entries.query().count().await.unwrap() == 1).await;
    };
    let worker = entries.cast().query().worker(Duration::from_secs(1)).concurrency(3);
    let worked = worker.on_error(move |error| drop(sender.send(error))).run_until(stop, work).await.unwrap();
    assert_eq!((worked.finished, starts.borrow().len()), (8, 8));
    assert!(starts.borrow()[&3] >= 2 && worked.failed >= 2);
}

#[tokio::test]
async fn the_near_cache_follows_writes_and_forgets_all_when_its_stream_breaks() {
    let (cluster, relay, entries) = behind_relay().await;
    let direct = entries_at(cluster[0].url()).await;
    let cache =
        entries.with_timeout(Duration::from_secs(2)).near_cache(10).max_age(Duration::MAX).await.unwrap();
    let cached = async || cache.get(1).await.map(|entry| entry.map(|entry| entry.value["n"].clone()));
    let is_served_from_memory = async |n: Option<u64>| {
        relay.take_requests("");
        cached().await.is_ok_and(|found| found == n.map(Value::from))
            && relay.take_requests("/entries/").is_empty()
    };

    wait_until("a miss is remembered", async || is_served_from_memory(None).await).await;
    direct.put(1, &json!({"n": 1})).await.unwrap();
    wait_until("the write is seen", async || is_served_from_memory(Some(1)).await).await;

    relay.set_cut(true);
    direct.put(1, &json!({"n": 2})).await.unwrap();
    wait_until("the cache stops answering", async || cached().await.is_err()).await;
    relay.set_cut(false);
    assert_eq!(cached().await.unwrap(), Some(json!(2)));
    wait_until("the cache is back", async || is_served_from_memory(Some(2)).await).await;
}
