//! Gets a node listed in the metadata, and keeps its record there up to date.

use std::collections::BTreeSet;

use tiergrid_api::codec::Json;
use tiergrid_api::{ErrorCode, Problem};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::{CHECK_INTERVAL, REMINDER_INTERVAL, RETRY_DELAY, name_taken};
use crate::coordinator::Cluster;
use crate::coordinator::disk::NodeFile;
use crate::coordinator::error::StartError;
use crate::coordinator::metadata::{Command, NodeInfo};
use crate::coordinator::metadata_group::voters;
use crate::coordinator::rpc::{CoordinatorCall, JOIN_TIMEOUT};
use crate::replication::CallError;

impl Cluster {
    /// Keeps this node's record in the metadata up to date. Returns when the cluster refuses or has retired
    /// the node.
    pub(crate) async fn maintain_membership(&self, file: &NodeFile) -> StartError {
        let mut reminder = Instant::now() + REMINDER_INTERVAL;
        loop {
            let metadata = self.metadata();
            let retired = metadata.retired.contains_key(&file.id);
            if metadata.nodes.get(&file.id) != Some(self.me()) && !retired {
                match self.request_join(file).await {
                    Err(problem) if problem.code == ErrorCode::Conflict => {
                        return StartError::Refused(problem.detail);
                    }
                    Err(problem) if Instant::now() >= reminder => {
                        warn!(%problem, "this node is not yet admitted to the cluster");
                        reminder += REMINDER_INTERVAL;
                    }
                    _ => {}
                }
                sleep(RETRY_DELAY).await;
                continue;
            }
            sleep(CHECK_INTERVAL).await;
            if (retired || self.coordinator().is_none())
                && let Err(error) = self.check_not_refused().await
            {
                return error;
            }
        }
    }

    async fn request_join(&self, file: &NodeFile) -> Result<(), Problem> {
        let metadata = self.metadata();
        if metadata.nodes.is_empty() && !file.founded_with.is_empty() {
            let deadline = Instant::now() + JOIN_TIMEOUT;
            if let Some(to) = file.founded_at.filter(|version| *version > metadata.version) {
                self.propose(None, Command::RaiseVersion { to, members: BTreeSet::new() }, deadline).await?;
            }
            return self.propose(None, Command::Join(file.founded_with.clone()), deadline).await.map(drop);
        }
        let call =
            CoordinatorCall::Join(file.cluster.expect("the node has entered a cluster"), self.me().clone());
        let mut outcome = Err(Problem::new(ErrorCode::Unavailable, "no member answers"));
        if metadata.nodes.contains_key(&file.id) {
            self.check_not_refused()
                .await
                .map_err(|error| Problem::new(ErrorCode::Conflict, error.to_string()))?;
            return self.call(file.id, &call, JOIN_TIMEOUT).await.unwrap_or(outcome);
        }
        for address in file.joined_at.iter().chain(&self.config.join) {
            match self
                .transport()
                .call_address::<Json<Result<(), Problem>>>(address, &Json(&call), JOIN_TIMEOUT)
                .await
            {
                Ok(Json(Err(problem))) if problem.code != ErrorCode::Conflict => outcome = Err(problem),
                Ok(Json(decided)) => return decided,
                Err(CallError::Refused(refusal)) => {
                    outcome = Err(Problem::new(ErrorCode::Conflict, refusal.reason))
                }
                Err(_) => {}
            }
        }
        outcome
    }

    /// Handles another node's request to join. It may take a member's name only while that member does not
    /// answer.
    pub(crate) async fn admit(&self, node: NodeInfo) -> Result<(), Problem> {
        let deadline = Instant::now() + JOIN_TIMEOUT / 2;
        let metadata = self.sync(deadline).await?;
        if metadata.nodes.is_empty() {
            return Err(Problem::new(ErrorCode::Unavailable, "the cluster is still being founded"));
        }
        if let Ok(same_name) = metadata.node(&node.name)
            && same_name.id != node.id
            && self.probe(same_name.id).await.is_ok()
        {
            return Err(name_taken(&node.name, same_name));
        }
        if metadata.nodes.get(&node.id) != Some(&node) {
            self.propose(None, Command::Join(vec![node]), deadline).await?;
        }
        Ok(())
    }

    /// Whether this node is a member, and the metadata group has enough voters to outlive the loss of one.
    pub fn is_established(&self) -> bool {
        let metadata = self.metadata();
        let enough = voters::wanted(&metadata).min(3);
        metadata.nodes.contains_key(&self.me().id)
            && self.metadata_group.raft().is_some_and(|group| group.committed_voters().len() >= enough)
    }
}
