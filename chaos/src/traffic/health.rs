//! An operator who asks every node for the cluster's health once a second, and follows the warnings in its log.

use std::time::Duration;

use futures_util::future::join_all;

use super::{Client, Stage};
use crate::history::{Action, Outcome};
use crate::http::Request;
use crate::testbed::Build;

pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

pub async fn run<'a>(stage: &Stage<'_>, client: impl Fn(u64) -> Client<'a>) {
    let hosts = &stage.grid.hosts;
    let ask = async |node: usize| {
        let mut client = client(node as u64);
        let request = Request::get("/v1/cluster/health").timeout(ANSWER_TIMEOUT);
        while client.pace(1000).await {
            // The old build has no such route.
            if hosts[node].is_started() && hosts[node].build() != Build::Old {
                let completion = client.send_to(node, &request).await;
                let health = serde_json::from_value(completion.response.body["health"].clone()).ok();
                client.record(&completion, Action::AskHealth { health });
            }
        }
    };
    let follow = async |node: usize| {
        let mut client = client(node as u64);
        let mut offset = 0;
        while client.pace(250).await {
            for line in hosts[node].log_lines_from(&mut offset) {
                if matches!(line.split_whitespace().nth(1), Some("WARN" | "ERROR")) {
                    client.record_event(node, Action::ReadWarning { line }, Outcome::Done);
                }
            }
        }
    };
    tokio::join!(join_all((0..hosts.len()).map(ask)), join_all((0..hosts.len()).map(follow)));
}
