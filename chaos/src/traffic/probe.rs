//! A steady trickle of writes to each partition, whose gaps show for how long it took none.
//!
//! Every node has its own writer for each partition, so that one which hangs hides nothing that another would see.

use futures_util::future::join_all;
use serde_json::json;

use super::{Client, Stage};
use crate::history::Action;
use crate::http::{Call, entry_path};

const INTERVAL_MILLIS: u64 = 100;

pub async fn run<'a>(stage: &Stage<'_>, client: impl Fn(u64) -> Client<'a>) {
    let (count, hosts) = (stage.plan.scenario.partitions(), &stage.grid.hosts);
    let writers = count.ids().flat_map(|partition| (0..hosts.len()).map(move |node| (partition, node)));
    join_all(writers.zip(0..).map(async |((partition, node), number)| {
        let mut client = client(number);
        let id =
            (0_u32..).find(|id| count.partition_of_text(&id.to_string()) == partition).expect("ids spread");
        while client.pace(INTERVAL_MILLIS * hosts.len() as u64).await {
            if hosts[node].is_started() && !stage.is_in_lull() {
                let exchange = client.send_to(node, &Call::put(entry_path("probe", id), json!({}))).await;
                client.record(&exchange, Action::Probe { partition });
            }
        }
    }))
    .await;
}
