//! An operator who asks every node for the cluster's health once a second, and follows the warnings in its log.

use futures_util::future::join_all;

use super::{Client, Traffic};
use crate::history::{Action, HEALTH_TIMEOUT, Outcome};
use crate::http::Request;

pub async fn run<'a>(traffic: &Traffic<'_>, client: impl Fn(u64) -> Client<'a>) {
    let nodes = &traffic.cluster.nodes;
    let ask = async |node: usize| {
        let mut client = client(node as u64);
        let request = Request::get("/v1/cluster/health").timeout(HEALTH_TIMEOUT);
        while client.pace_at_any_load(1000).await {
            if nodes[node].is_started() && nodes[node].reports_health() {
                let completion = client.send_to(node, &request).await;
                let health = serde_json::from_value(completion.response.body["health"].clone()).ok();
                client.record(&completion, Action::AskHealth { health });
            } else {
                client.record_event(node, Action::AskHealth { health: None }, Outcome::Unknown);
            }
        }
    };
    let follow = async |node: usize| {
        let mut client = client(node as u64);
        let mut offset = 0;
        while client.pace_at_any_load(250).await {
            for line in nodes[node].log_lines_from(&mut offset) {
                if matches!(line.split_whitespace().nth(1), Some("WARN" | "ERROR")) {
                    client.record_event(node, Action::ReadWarning { line }, Outcome::Done);
                }
            }
        }
    };
    tokio::join!(join_all((0..nodes.len()).map(ask)), join_all((0..nodes.len()).map(follow)));
}
