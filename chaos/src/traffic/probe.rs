//! A steady trickle of writes to each partition, whose gaps show for how long it was unavailable.
//!
//! Every node has its own writer for each partition, so that one which hangs hides nothing that another would see.

use anyhow::Result;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tiergrid_api::PartitionId;

use super::{Client, Traffic};
use crate::cluster::Cluster;
use crate::history::Action;
use crate::http::{Request, SPACE};

const INTERVAL_MILLIS: u64 = 100;
const BYSTANDER: &str = "/v1/spaces/bystander";

pub async fn run<'a>(traffic: &Traffic<'_>, client: impl Fn(u64) -> Client<'a>) {
    probe(traffic, client, SPACE, |partition| Action::Probe { partition }).await;
}

pub async fn prepare_bystander(cluster: &Cluster<'_>) -> Result<()> {
    let partitions = cluster.partitions().await?.len();
    cluster.admin_call::<Value>(Request::put(BYSTANDER, json!({"partitions": partitions}))).await.map(drop)
}

pub async fn run_bystander<'a>(traffic: &Traffic<'_>, client: impl Fn(u64) -> Client<'a>) {
    probe(traffic, client, BYSTANDER, |partition| Action::ProbeBystander { partition }).await;
}

async fn probe<'a>(
    traffic: &Traffic<'_>,
    client: impl Fn(u64) -> Client<'a>,
    space: &str,
    action: fn(PartitionId) -> Action,
) {
    let count = traffic.partitions;
    let nodes = &traffic.cluster.nodes;
    let writers = count.ids().flat_map(|partition| (0..nodes.len()).map(move |node| (partition, node)));
    join_all(writers.zip(0..).map(async |((partition, node), number)| {
        let mut client = client(number);
        let id =
            (0_u32..).find(|id| count.partition_of_text(&id.to_string()) == partition).expect("ids spread");
        let request = Request::put(format!("{space}/types/probe/entries/{id}"), json!({}));
        while client.pace(INTERVAL_MILLIS * nodes.len() as u64).await {
            if traffic.may_be_written(node) && !traffic.writes_are_paused() {
                let completion = client.send_to(node, &request).await;
                client.record(&completion, action(partition));
            }
        }
    }))
    .await;
}
