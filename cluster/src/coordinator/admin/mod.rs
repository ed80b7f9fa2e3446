//! Operators' requests. Each change can be retried safely under its [`RequestId`].

mod nodes;
mod restore;
mod spaces;
mod views;

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::iter;
use futures_util::{StreamExt, TryStreamExt};
use tiergrid_api::{ErrorCode, Problem};
use tokio::time::{Instant, sleep};

use super::Cluster;
use super::metadata::{Command, Metadata, Outcome, RequestId};
use super::rpc::{FAN_OUT, HostCall, JOIN_TIMEOUT, PathCheck};
use crate::NodeId;
use crate::replication::{ConnectionClass, Service};

const POLL_INTERVAL: Duration = Duration::from_millis(20);

impl Cluster {
    /// Builds a command from the current metadata and commits it. Starts over if the metadata has changed in
    /// between.
    async fn change<F>(
        &self,
        id: RequestId,
        deadline: Instant,
        decide: impl Fn(Arc<Metadata>) -> F,
    ) -> Result<Outcome, Problem>
    where
        F: Future<Output = Result<Command, Problem>>,
    {
        loop {
            let metadata = self.sync(deadline).await?;
            let outcome = match metadata.outcome_of(id) {
                Some(outcome) => outcome,
                None => self.submit(id, decide(metadata).await?, deadline).await?,
            };
            match outcome {
                Outcome::Outdated => sleep(POLL_INTERVAL).await,
                Outcome::Refused(problem) => return Err(problem),
                Outcome::Created | Outcome::Done => return Ok(outcome),
            }
        }
    }

    /// Asks the nodes whether they can use the directories.
    async fn check_paths(
        &self,
        metadata: &Metadata,
        nodes: impl Iterator<Item = NodeId>,
        check: PathCheck,
    ) -> Result<(), Problem> {
        if check.usable.is_empty() && check.vacant.is_empty() {
            return Ok(());
        }
        let call = &HostCall::CheckPaths(check);
        let nodes: Vec<NodeId> = nodes.collect();
        let checks = iter(nodes).map(|node| async move {
            let reply = self
                .transport()
                .call::<Result<(), Problem>>(
                    node,
                    ConnectionClass::Control,
                    Service::Host,
                    call,
                    JOIN_TIMEOUT,
                )
                .await;
            let checked =
                reply.unwrap_or_else(|error| Err(Problem::new(ErrorCode::Unavailable, error.to_string())));
            checked.map_err(|problem| {
                Problem::new(problem.code, format!("node {}: {}", metadata.nodes[&node].name, problem.detail))
            })
        });
        checks.buffered(FAN_OUT).try_collect().await
    }
}
