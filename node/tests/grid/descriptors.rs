//! File descriptors as a budget.

use std::net::SocketAddr;

use futures_util::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tiergrid_api::{Cause, Health};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::*;
use crate::metrics::total;

const LIMIT: usize = 1024;
const SPACES: usize = 19;
const ENTRIES: usize = 64;

async fn limited() -> Cluster {
    let mut cluster = Cluster::builder().prepare(1).await;
    cluster[0].open_files = Some(LIMIT);
    cluster.start_all().await;
    cluster
}

/// A limit that leaves a node `descriptors` besides those of its per-core threads.
fn limit_beside_threads(descriptors: usize) -> usize {
    descriptors + 6 * std::thread::available_parallelism().unwrap().get()
}

/// Gives every partition something to flush.
async fn fill(node: &Http, space: &str) {
    let documents = vec!["{}"; ENTRIES].join("\n");
    node.post(format!("/v1/spaces/{space}/types/t/entries?timeout=50s"), documents).await.expect(200);
}

async fn count(node: &Http, space: &str) -> Value {
    node.post(format!("/v1/spaces/{space}/types/t/count?timeout=50s"), "{}").await.ok()["count"].take()
}

/// Opens connections that send `words` and then stay silent.
async fn idle(address: SocketAddr, count: usize, words: &str) -> Vec<TcpStream> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let mut sockets = Vec::new();
    for _ in 0..count {
        let mut socket = TcpStream::connect(address).await.unwrap();
        // It may have been closed already.
        let _ = socket.write_all(words.as_bytes()).await;
        sockets.push(socket);
    }
    sockets
}

#[tokio::test]
async fn spaces_that_could_not_restart_are_refused_even_if_asked_for_at_once_and_the_others_restart_whole() {
    let mut cluster = limited().await;
    cluster.wait_for_view("the version has risen", |view| view.version.0 > 1).await;
    let names: Vec<_> = (0..SPACES).map(|number| format!("s{number}")).collect();
    let create = |name| cluster[0].put(format!("/v1/spaces/{name}?timeout=50s"), "{}").into_future();
    let mut accepted = Vec::new();
    for (name, reply) in names.iter().zip(join_all(names.iter().map(create)).await) {
        if reply.is_success() {
            accepted.push(name);
        } else {
            let refusal = reply.refused(ErrorCode::Conflict);
            assert!(refusal.contains("file descriptors") && refusal.contains("ulimit"), "{refusal}");
        }
    }
    assert!((1..SPACES).contains(&accepted.len()), "{accepted:?}");
    for round in 1..=3 {
        join_all(accepted.iter().map(|name| fill(&cluster[0], name))).await;
        cluster[0].stop().await;
        cluster[0].start().await;
        for name in &accepted {
            assert_eq!(count(&cluster[0], name).await, round * ENTRIES);
        }
    }
    assert_eq!(total(&cluster[0], "descriptors_limit").await, LIMIT as f64);
    assert!(!cluster[0].log().contains("Too many open files"));
    cluster[0].delete(format!("/v1/spaces/{}", accepted[0])).await.expect(200);
    cluster.create_space("in-its-place", json!({})).await;
}

#[tokio::test]
async fn more_spaces_than_the_budget_holds_still_open_if_they_are_there_and_the_shortage_is_reported() {
    let mut cluster = Cluster::start(1).await;
    // What is left for stores depends on the cores.
    let spaces = (LIMIT - 70 - total(&cluster[0], "descriptors_open").await as usize) / (6 * 8);
    let names: Vec<_> = (0..spaces.min(SPACES)).map(|number| format!("s{number}")).collect();
    for name in &names {
        cluster.create_space(name, json!({})).await;
        fill(&cluster[0], name).await;
    }
    cluster[0].open_files = Some(LIMIT);
    for round in 1..=2 {
        cluster[0].stop().await;
        cluster[0].start().await;
        for name in &names {
            assert_eq!(count(&cluster[0], name).await, round * ENTRIES);
            fill(&cluster[0], name).await;
        }
    }
    let finding = cluster[0].wait_for_finding(Health::Healthy, Cause::Descriptors).await;
    assert!(finding.detail.contains("ulimit"), "{finding:?}");
}

#[tokio::test]
async fn idle_connections_to_either_port_keep_out_neither_storage_nor_other_clients_and_streams_stay() {
    let cluster = limited().await;
    let node = &cluster[0];
    cluster.create_space("first", json!({})).await;
    let mut events = node.get("/v1/spaces/first/types/t/events").open().await.unwrap();
    let _clients = idle(node.address(), 1100, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n").await;
    let _strangers = idle(node.peer, 400, "").await;

    // Each has a connection of its own, since one that is kept may be closed just as it is used.
    let fresh = || Http::new(node.url().to_owned());
    fresh().wait_for_event(tiergrid_api::ClusterEventKind::DescriptorsShort, "have them all").await;
    fresh().put("/v1/spaces/first/types/t/entries/heard", "{}").await.expect(201);
    while !String::from_utf8_lossy(&events.chunk().await.unwrap().unwrap()).contains("heard") {}
    fresh().put("/v1/spaces/second?timeout=50s", json!({"partitions": 16})).await.expect(201);
    fill(&fresh(), "second").await;
    assert_eq!(count(&fresh(), "second").await, ENTRIES);
    assert!(!node.log().contains("Too many open files"));
}

#[tokio::test]
async fn a_node_that_is_short_of_descriptors_takes_no_further_copies() {
    let mut cluster = Cluster::builder().prepare(3).await;
    cluster[2].open_files = Some(limit_beside_threads(370));
    cluster.start_all().await;
    let node = &cluster[0];
    let room = total(&cluster[2], r#"descriptors_share{part="replicas"}"#).await as usize / 16;
    cluster.create_space("single", json!({"partitions": 3, "backups": 0})).await;
    cluster.create_space("wide", json!({"partitions": room - 1})).await;
    let raised = node.put("/v1/spaces/single", json!({"backups": 2})).await.refused(ErrorCode::Conflict);
    assert!(raised.contains("node n3 is short of file descriptors"), "{raised}");

    let partitions = cluster.partitions("single").await;
    let on_first = partitions.iter().position(|it| it.replicas[0].node.as_str() == "n1").unwrap();
    let path = format!("/v1/spaces/single/partitions/{on_first}/relocate");
    let moved = node.post(path, json!({"from": "n1", "to": "n3"})).await.refused(ErrorCode::Conflict);
    assert!(moved.contains("file descriptors"), "{moved}");
}

#[tokio::test]
async fn a_node_refuses_the_replicas_that_balancing_brings_beyond_its_budget_and_says_so() {
    let mut cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 4})).await;
    fill(&cluster[0], "s").await;
    let joining = cluster.prepare_node();
    // This leaves a node enough for itself, and nothing for replicas.
    joining.open_files = Some(limit_beside_threads(200));
    joining.spawn();
    cluster[0]
        .wait_for_event(tiergrid_api::ClusterEventKind::DescriptorsShort, "refused a new replica")
        .await;
    assert_eq!(count(&cluster[0], "s").await, ENTRIES);
}

#[tokio::test]
async fn probes_get_through_while_event_streams_have_every_connection() {
    let cluster = limited().await;
    cluster.create_space("s", json!({"partitions": 44})).await;
    let share = total(&cluster[0], r#"descriptors_share{part="clients"}"#).await as usize;
    let subscribe =
        format!("GET /v1/spaces/s/types/t/events HTTP/1.1\r\nHost: {}\r\n\r\n", cluster[0].address());
    let _streams = idle(cluster[0].address(), share + 4, &subscribe).await;
    Http::new(cluster[0].url().to_owned()).get("/healthz").await.expect(200);
}
