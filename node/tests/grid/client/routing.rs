//! Where the client sends its calls, and how it rides out the loss of a node.

use std::cell::Cell;

use futures_util::future::join_all;
use tiergrid_client::Entries;

use super::{Relay, entries_at};
use crate::harness::*;

#[tokio::test]
async fn calls_go_straight_to_the_primary_and_follow_it() {
    let mut cluster = Cluster::builder().prepare(3).await;
    let mut relays = Vec::new();
    for node in cluster.iter_mut() {
        let relay = Relay::to(vec![node.address()]).await;
        node.flag("--advertise", &relay.url);
        relays.push(relay);
    }
    cluster.start_all().await;
    cluster.create_space("s", json!({"partitions": 3})).await;
    let entries = entries_at(&relays[0].url).await;

    let goes_straight = async |cluster: &Cluster| {
        eventually("each call goes to its primary", async || {
            for id in 0..9 {
                let primary = cluster.primary_of("s", &id.to_string()).await;
                entries.put(id, &json!({})).await.unwrap();
                entries.get(id).await.unwrap();
                let seen: Vec<_> =
                    relays.iter().map(|relay| relay.take_requests("/entries/").len()).collect();
                if seen[primary] != 2 || seen.iter().sum::<usize>() != 2 {
                    return Err(format!("{id} belongs to node {primary}; requests: {seen:?}"));
                }
            }
            Ok(())
        })
        .await;
    };
    cluster.wait_balanced("s").await;
    goes_straight(&cluster).await;
    // The only node that the client was told of.
    cluster[0].kill();
    goes_straight(&cluster).await;
    cluster[0].start().await;
    cluster.wait_balanced("s").await;
    goes_straight(&cluster).await;
}

#[tokio::test]
async fn one_load_balancer_serves_when_the_advertised_urls_lead_astray() {
    let other = Cluster::start(1).await;
    other.create_space("s", json!({"partitions": 1})).await;
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let astray = [other[0].address(), silent.local_addr().unwrap(), free_address()];
    let mut cluster = Cluster::builder().prepare(3).await;
    for (node, address) in cluster.iter_mut().zip(astray) {
        node.flag("--advertise", format!("http://{address}"));
    }
    cluster.start_all().await;
    cluster.create_space("s", json!({"partitions": 3})).await;
    let balancer = Relay::to(cluster.iter().map(Node::address).collect()).await;

    let entries = entries_at(&balancer.url).await;
    count_through(&entries, async || cluster[1].kill()).await;
    other[0].get("/v1/spaces/s/types/t").await.refused(ErrorCode::TypeNotFound);
}

#[tokio::test]
async fn a_killed_or_paused_primary_is_only_a_pause() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 3})).await;
    let entries = entries_at(&cluster.urls()).await;

    let primary = cluster.primary_of("s", "0").await;
    count_through(&entries, async || cluster[primary].kill()).await;
    cluster[primary].start().await;
    let primary = cluster.primary_of("s", "0").await;
    count_through(&entries, async || cluster[primary].pause()).await;
}

/// Counters go up by compare-and-set before, during and after a fault. A write that was applied twice, lost or
/// misreported would break the chain of versions.
async fn count_through(entries: &Entries<Value>, fault: impl AsyncFnOnce()) {
    const COUNTERS: usize = 12;
    let steps = Cell::new(0);
    let struck = Cell::new(false);
    let count = async |id: usize| {
        let mut version = entries.put(id, &json!({"n": 0})).await.unwrap().version;
        let mut after = 0;
        for n in 1.. {
            version = entries.put(id, &json!({"n": n})).if_version(version).await.unwrap().version;
            let entry = entries.get(id).await.unwrap().unwrap();
            assert_eq!((entry.version, entry.value), (version, json!({"n": n})));
            steps.set(steps.get() + 1);
            after += usize::from(struck.get());
            if after == 5 {
                break;
            }
        }
    };
    let strike = async {
        wait_until("the counters are running", async || steps.get() > 3 * COUNTERS).await;
        fault().await;
        struck.set(true);
    };
    tokio::join!(join_all((0..COUNTERS).map(count)), strike);
}
