//! The client crate against real nodes. Its documentation's examples cover each call's plain use.

mod calls;
mod following;
mod relay;
mod routing;

use tiergrid_client::{Client, Entries};

use self::relay::Relay;
use crate::harness::*;

/// The type `t` of the space `s`.
async fn entries_at(url: &str) -> Entries<Value> {
    Client::connect([url]).await.unwrap().space("s").of("t")
}

/// One node with the space `s`, which the client reaches only through the relay.
async fn behind_relay() -> (Cluster, Relay, Entries<Value>) {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    let relay = Relay::to(vec![cluster[0].address()]).await;
    let entries = Client::builder().direct(false).connect([&relay.url]).await.unwrap().space("s").of("t");
    (cluster, relay, entries)
}
