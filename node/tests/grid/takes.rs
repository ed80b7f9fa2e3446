//! Taking, holding and waiting.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use tiergrid_api::Version;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

const T: &str = "/v1/spaces/s/types/t";
const TAKE: &str = "/v1/spaces/s/types/t/take";

async fn queue(nodes: usize, jobs: u64) -> Cluster {
    let cluster = Cluster::start(nodes).await;
    cluster.create_space("s", json!({"partitions": 4})).await;
    cluster[0].put(T, json!({"id": "n"})).await.ok();
    add(&cluster[0], 0..jobs).await;
    cluster
}

async fn add(node: &Http, jobs: std::ops::Range<u64>) {
    node.post(format!("{T}/entries"), Value::from_iter(jobs.map(|n| json!({"n": n})))).await.expect(200);
}

fn numbers(page: &Value) -> Vec<u64> {
    page["entries"].as_array().unwrap().iter().map(|entry| entry["value"]["n"].as_u64().unwrap()).collect()
}

async fn left(node: &Http) -> Value {
    node.post(format!("{T}/count"), "{}").await.ok()["count"].take()
}

#[tokio::test]
async fn a_take_keeps_to_its_limit_and_its_order() {
    let cluster = queue(1, 100).await;
    assert_eq!(
        numbers(&cluster[0].post(TAKE, json!({"order_by": ["-n"], "limit": 5})).await.ok()),
        [99, 98, 97, 96, 95]
    );
    assert_eq!(numbers(&cluster[0].post(TAKE, json!({"limit": 60})).await.ok()).len(), 60);
    assert_eq!(left(&cluster[0]).await, 35);
    let pages = join_all((0..50).map(|_| cluster[0].post(TAKE, "{}").into_future())).await;
    let mut taken: Vec<_> = pages.iter().flat_map(|page| numbers(&page.ok())).collect();
    let count = taken.len();
    taken.sort_unstable();
    taken.dedup();
    assert_eq!((count, taken.len(), left(&cluster[0]).await), (35, 35, json!(0)));
}

#[tokio::test]
async fn a_repeated_take_gets_its_first_reply_on_any_node() {
    let mut cluster = queue(3, 0).await;
    let body = json!({"limit": 30, "wait": "100ms"});
    assert!(numbers(&cluster[0].post(TAKE, &body).key("none").await.ok()).is_empty());
    add(&cluster[0], 0..50).await;
    assert!(numbers(&cluster[1].post(TAKE, &body).key("none").await.ok()).is_empty());
    let replies =
        join_all((0..3).map(|node| cluster[node].post(TAKE, &body).key("some").into_future())).await;
    cluster[0].kill();
    let repeat = cluster[1].post(TAKE, &body).key("some").await.ok();
    assert!(replies.iter().all(|reply| reply.ok() == repeat));
    assert_eq!((numbers(&repeat).len(), left(&cluster[1]).await), (30, json!(20)));
    cluster[1].post(TAKE, "{}").key("some").await.refused(ErrorCode::Conflict);
}

#[tokio::test]
async fn a_wait_outlasts_a_failover_and_wakes_on_a_match() {
    let mut cluster = queue(3, 1).await;
    let waiting = |verb: &str, n: u64| {
        tokio::spawn(
            cluster[0]
                .post(format!("{T}/{verb}"), json!({"template": {"n": n}, "wait": "50s"}))
                .into_future(),
        )
    };
    let waits: Vec<_> = (1..9).map(|n| waiting(if n % 2 == 0 { "read" } else { "take" }, n)).collect();
    assert!(
        numbers(&cluster[0].post(TAKE, json!({"where": "n > 0", "wait": "300ms"})).await.ok()).is_empty()
    );
    cluster[1].kill();
    wait_until("the jobs are written", async || {
        cluster[2]
            .post(format!("{T}/entries"), Value::from_iter((1..9).map(|n| json!({"n": n}))))
            .key("jobs")
            .await
            .status
            == 200
    })
    .await;
    for (n, wait) in (1..).zip(waits) {
        assert_eq!(numbers(&wait.await.unwrap().ok()), [n]);
    }
    assert_eq!(left(&cluster[0]).await, 5);
}

#[tokio::test]
async fn a_held_entry_comes_back_to_a_waiting_take_under_a_new_version() {
    let cluster = queue(1, 1).await;
    let version = |page: Value| Version(page["entries"][0]["version"].as_u64().unwrap());
    let first = version(cluster[0].post(TAKE, json!({"hold": "500ms"})).await.ok());
    let second = version(cluster[0].post(TAKE, json!({"hold": "1h", "wait": "50s"})).await.ok());
    assert!(numbers(&cluster[0].post(TAKE, "{}").await.ok()).is_empty());
    assert_eq!(left(&cluster[0]).await, 1);
    cluster[0].delete(format!("{T}/entries/0")).if_match(first).await.refused(ErrorCode::PreconditionFailed);
    cluster[0].delete(format!("{T}/entries/0")).if_match(second).await.ok();
}

#[tokio::test]
async fn a_waiting_take_whose_connection_dropped_takes_nothing() {
    let cluster = queue(1, 0).await;
    let body = json!({"limit": 5, "wait": "50s"}).to_string();
    let mut connection = tokio::net::TcpStream::connect(cluster[0].address()).await.unwrap();
    let request =
        format!("POST {TAKE} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    connection.write_all(request.as_bytes()).await.unwrap();
    cluster[0].post(TAKE, json!({"wait": "200ms"})).await.ok();
    // The node cannot tell this from a close, and its own close shows that it has noticed.
    connection.shutdown().await.unwrap();
    assert_eq!(connection.read(&mut [0; 64]).await.unwrap(), 0);
    add(&cluster[0], 0..5).await;
    cluster[0].post(TAKE, json!({"where": "n < 0", "wait": "200ms"})).await.ok();
    assert_eq!(left(&cluster[0]).await, 5);
}

/// Sends a request to one node after another until its outcome is known.
async fn settled(nodes: &[Http], first: usize, request: impl Fn(&Http) -> Request) -> Response {
    let mut turns = nodes.iter().cycle().skip(first);
    eventually("a request has an outcome", async || match request(turns.next().unwrap()).try_send().await {
        Ok(reply) if reply.status < 429 => Ok(reply),
        other => Err(other),
    })
    .await
}

/// With `hold`, a job is finished by deleting it; without, the key alone makes the take safe.
async fn drain_through_failovers(hold: bool) {
    const JOBS: usize = 900;
    let mut cluster = queue(3, JOBS as u64 / 3).await;
    let nodes = cluster.handles();
    let finished = RefCell::new(Vec::new());
    let producing = Cell::new(true);
    let consume = async |consumer: usize| {
        let body =
            if hold { json!({"wait": "300ms", "hold": "3s"}) } else { json!({"wait": "300ms", "limit": 2}) };
        for turn in 0.. {
            if !producing.get() && finished.borrow().len() >= JOBS {
                break;
            }
            let page = settled(&nodes, consumer, |node| {
                node.post(TAKE, &body).key(format!("take {consumer} {turn}"))
            })
            .await
            .ok();
            for (n, entry) in numbers(&page).into_iter().zip(page["entries"].as_array().unwrap()) {
                let version = Version(entry["version"].as_u64().unwrap());
                let finish = |node: &Http| {
                    node.delete(format!("{T}/entries/{n}"))
                        .if_match(version)
                        .key(format!("finish {consumer} {turn}"))
                };
                // Now and then a consumer abandons a job that it holds.
                if !hold || turn % 20 != 7 && settled(&nodes, consumer, finish).await.is_success() {
                    finished.borrow_mut().push(n);
                }
            }
        }
    };
    let produce_and_break = async {
        for round in 0..3 {
            let start = round * JOBS / 3;
            let end = (round + 1) * JOBS / 3;
            let jobs = Value::from_iter((start..end).map(|n| json!({"n": n})));
            if round > 0 {
                let add = || cluster[0].post(format!("{T}/entries"), &jobs).key(format!("add {round}"));
                wait_until("the jobs are written", async || add().await.status == 200).await;
            }
            wait_until("the consumers are at work", async || finished.borrow().len() > start + 30).await;
            cluster[round].kill();
            wait_until("the others have taken over", async || finished.borrow().len() > start + 250).await;
            cluster[round].start().await;
        }
        producing.set(false);
        wait_until("every job is finished", async || finished.borrow().len() >= JOBS).await;
    };
    tokio::join!(join_all((0..16).map(consume)), produce_and_break);
    finished.borrow_mut().sort_unstable();
    assert_eq!(finished.into_inner(), Vec::from_iter(0..JOBS as u64));
    assert_eq!(left(&cluster[0]).await, 0);
    cluster.verify("s").await;
}

#[tokio::test]
async fn sixteen_holding_consumers_finish_each_job_once_through_failovers() {
    drain_through_failovers(true).await;
}

#[tokio::test]
async fn sixteen_taking_consumers_get_each_job_once_through_failovers() {
    drain_through_failovers(false).await;
}
