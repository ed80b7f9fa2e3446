//! Event streams: filtered, ordered, and resumable on any node.

use std::collections::BTreeSet;

use crate::harness::*;
use crate::moves::{T, fill};

#[derive(Debug)]
pub struct Event {
    pub kind: String,
    pub id: String,
    pub data: Value,
}

pub struct Stream {
    response: reqwest::Response,
    buffer: Vec<u8>,
    /// The last id that it sent.
    pub position: String,
}

impl Stream {
    /// Opens a stream, or gives the status of the refusal.
    pub async fn open(node: &Http, query: &str, after: Option<&str>) -> Result<Self, u16> {
        let request = node.get(format!("{T}/events?{query}"));
        let response = after
            .into_iter()
            .fold(request, |request, id| request.header("last-event-id", id))
            .open()
            .await
            .unwrap();
        if response.status() != 200 {
            return Err(response.status().as_u16());
        }
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        let mut stream = Self { response, buffer: Vec::new(), position: String::new() };
        assert_eq!(stream.block().await.unwrap().kind, "");
        Ok(stream)
    }

    async fn block(&mut self) -> Option<Event> {
        loop {
            if let Some(end) = self.buffer.windows(2).position(|pair| pair == b"\n\n") {
                let block = String::from_utf8(self.buffer.drain(..end + 2).collect()).unwrap();
                let field = |name| block.lines().find_map(|line| line.strip_prefix(name)).map(str::to_owned);
                self.position = field("id: ").unwrap_or(self.position.clone());
                let data = field("data: ").map_or(Value::Null, |json| serde_json::from_str(&json).unwrap());
                return Some(Event {
                    kind: field("event: ").unwrap_or_default(),
                    id: self.position.clone(),
                    data,
                });
            }
            self.buffer.extend(self.response.chunk().await.ok()??);
        }
    }

    /// The next event; `None` if the connection has ended.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            match self.block().await? {
                heartbeat if heartbeat.kind.is_empty() => {}
                event => return Some(event),
            }
        }
    }

    async fn expect(&mut self, kind: &str, id: &str) -> Event {
        let event = self.next().await.unwrap();
        assert_eq!((event.kind.as_str(), &event.data["id"]), (kind, &json!(id)), "{event:?}");
        event
    }
}

#[tokio::test]
async fn a_stream_has_each_kind_of_matching_event_in_order_and_resumes_after_any() {
    let cluster = Cluster::start(2).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let entry = |id: &str| format!("{T}/entries/{id}");
    cluster[0].put(entry("before"), json!({"n": 9})).await.ok();
    let mut stream = Stream::open(&cluster[1], "where=n+%3E+%3F&params=[1]", None).await.unwrap();
    let version = cluster[0].put(entry("a"), "{\r\n  \"n\": 2\n}\n").await.version();
    cluster[0].put(entry("small"), json!({"n": 1})).await.ok();
    cluster[0].put("/v1/spaces/s/types/other/entries/a", json!({"n": 2})).await.ok();
    cluster[0].patch(entry("a"), json!({"n": 3})).await.ok();
    cluster[0].delete(entry("a")).await.ok();
    cluster[0].put(entry("b?lease=1ms"), json!({"n": 2, "text": "x".repeat(700_000)})).await.ok();

    let first = stream.expect("write", "a").await;
    assert_eq!(first.data, json!({"id": "a", "version": version, "value": {"n": 2}}));
    let mut resumed = Stream::open(&cluster[0], "template=%7B%22n%22:3%7D", Some(&first.id)).await.unwrap();
    for stream in [&mut stream, &mut resumed] {
        stream.expect("update", "a").await;
        assert_eq!(stream.expect("take", "a").await.data["value"], json!({"n": 3}));
    }
    stream.expect("write", "b").await;
    stream.expect("expire", "b").await;

    assert_eq!(Stream::open(&cluster[0], "where=n+%3E", None).await.err(), Some(400));
    assert_eq!(Stream::open(&cluster[0], "", Some("nonsense")).await.err(), Some(400));
    cluster[0].delete("/v1/spaces/s").await.ok();
    assert_eq!(stream.next().await.unwrap().data["code"], "space_not_found");
    cluster.create_space("s", json!({"partitions": 1})).await;
    assert_eq!(Stream::open(&cluster[0], "", Some(&first.id)).await.err(), Some(410));
}

#[tokio::test]
async fn a_stream_has_no_gap_or_repeat_through_the_kill_of_each_node() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 3})).await;
    let mut position = Stream::open(&cluster[0], "", None).await.unwrap().position;
    let writers = Writers::start(cluster.handles(), T);
    let mut seen = BTreeSet::new();
    let mut note = |event: Event| {
        assert!(
            event.kind == "write" && seen.insert(event.data["id"].as_str().unwrap().to_owned()),
            "{event:?}"
        )
    };
    for victim in 0..3 {
        // One stream outlives a primary's death; the next resumes from it on another node.
        let mut stream = Stream::open(&cluster[(victim + 1) % 3], "", Some(&position)).await.unwrap();
        cluster[victim].kill();
        writers.progress(60).await;
        cluster[victim].start().await;
        for _ in 0..55 {
            note(stream.next().await.unwrap());
        }
        position = stream.position;
    }
    writers.stop().await;
    let stored: BTreeSet<_> = cluster[0]
        .read_all(T, json!({"limit": 1000}))
        .await
        .iter()
        .map(|e| e["id"].as_str().unwrap().to_owned())
        .collect();
    let mut stream = Stream::open(&cluster[2], "", Some(&position)).await.unwrap();
    for _ in 3 * 55..stored.len() {
        note(stream.next().await.unwrap());
    }
    assert_eq!(seen, stored);
}

#[tokio::test]
async fn resuming_on_a_replica_rebuilt_from_a_snapshot_gives_every_event_or_410() {
    let mut cluster = Cluster::builder().flag("--log-retention", "16k").start(3).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let rebuilt = cluster.primary_of("s", "1").await;
    let start = Stream::open(&cluster[rebuilt], "", None).await.unwrap().position;
    cluster[rebuilt].kill();
    cluster[rebuilt].wipe();
    let mut written = 0;
    // The log must have been purged by the time the node is back.
    while written == 0
        || cluster.partitions("s").await[0].replicas.iter().all(|replica| replica.checkpoints_installed == 0)
    {
        if cluster[rebuilt].is_running() {
            cluster[rebuilt].kill();
            cluster[rebuilt].wipe();
        }
        fill(cluster.any(), "t", 100).await;
        written += 100;
        cluster[rebuilt].start().await;
        cluster.wait_settled("s").await;
        cluster.wait_for_view("it votes again", |view| view.nodes.iter().all(|node| node.voter)).await;
    }
    let mut stream = Stream::open(&cluster[rebuilt], "", Some(&start)).await.unwrap();
    for version in 1..=written {
        assert_eq!(stream.next().await.unwrap().data["version"], version);
    }
    for other in (0..3).filter(|other| *other != rebuilt) {
        cluster[other].stop().await;
        cluster[other].start().await;
    }
    assert_eq!(Stream::open(&cluster[rebuilt], "", Some(&start)).await.err(), Some(410));
}

#[tokio::test]
async fn a_subscriber_that_does_not_read_holds_no_write_up_and_is_told_of_its_gap() {
    let cluster = Cluster::builder().flag("--memory", "128m").start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let mut stream = Stream::open(&cluster[0], "", None).await.unwrap();
    let document = json!({"text": "x".repeat(200_000)}).to_string();
    for _ in 0..200 {
        cluster[0].put(format!("{T}/entries/1"), &document).await.ok();
    }
    let mut version = 0;
    let end = loop {
        let event = stream.next().await.unwrap();
        version += 1;
        if event.kind == "error" {
            break event;
        }
        assert!(event.data["version"] == version && version < 200);
    };
    assert_eq!(end.data["code"], "events_gone");
    assert!(stream.next().await.is_none());
}
