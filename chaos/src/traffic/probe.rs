//! A steady trickle of writes to each partition, whose gaps show for how long it took none.

use futures_util::future::join_all;
use serde_json::json;

use super::{Client, Stage};
use crate::history::Action;
use crate::http::{Call, entry_path};

pub async fn run<'a>(stage: &Stage<'_>, client: impl Fn(u64) -> Client<'a>) {
    let count = stage.plan.scenario.partitions();
    join_all(count.ids().map(async |partition| {
        let mut client = client(partition.0.into());
        let id =
            (0_u32..).find(|id| count.partition_of_text(&id.to_string()) == partition).expect("ids spread");
        while client.pace(80).await {
            let exchange = client.send(Call::put(entry_path("probe", id), json!({}))).await;
            client.record(&exchange, Action::Probe { partition });
        }
    }))
    .await;
}
