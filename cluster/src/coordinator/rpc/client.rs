//! Calls to other nodes: probes, surveys, and the reads and writes of the metadata that go through the
//! coordinator.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use futures_util::stream::iter;
use serde::de::DeserializeOwned;
use tiergrid_api::codec::Json;
use tiergrid_api::{ErrorCode, Problem};
use tokio::time::{Instant, sleep, timeout_at};

use super::messages::{CoordinatorCall, ProbeReply};
use super::report::HostCall;
use super::survey::Survey;
use super::{FAN_OUT, PROBE_TIMEOUT};
use crate::coordinator::Cluster;
use crate::coordinator::metadata::{Command, Metadata, Outcome, Proposal, RequestId, Space};
use crate::replication::{CallError, ConnectionClass, Service};
use crate::{ClusterId, NodeId, Revision, SpaceId, version};

const RETRY_DELAY: Duration = Duration::from_millis(25);

impl Cluster {
    /// The metadata as [`Self::sync`] gives it, or this node's copy while it knows of no coordinator.
    pub async fn latest_metadata(&self, deadline: Instant) -> Result<Arc<Metadata>, Problem> {
        let own = self.metadata();
        if self.coordinator().is_none() && !own.nodes.is_empty() {
            Ok(own)
        } else {
            self.sync(deadline).await
        }
    }

    pub(crate) async fn call<R: DeserializeOwned>(
        &self,
        node: NodeId,
        call: &CoordinatorCall,
        timeout: Duration,
    ) -> Result<R, CallError> {
        let reply = self
            .transport()
            .call(node, ConnectionClass::Control, Service::Coordinator, &Json(call), timeout)
            .await;
        reply.map(|Json(reply)| reply)
    }

    pub(crate) async fn probe(&self, node: NodeId) -> Result<ProbeReply, CallError> {
        let reply: ProbeReply = self.call(node, &CoordinatorCall::Probe, PROBE_TIMEOUT).await?;
        if let Some(share) = reply.about.as_ref().and_then(|about| about.replica_descriptors) {
            self.descriptor_shares.set(reply.node.id, share);
        }
        Ok(reply)
    }

    /// Probes all members, and returns the replies of those that answer.
    pub(crate) async fn probe_all(&self, metadata: &Metadata) -> BTreeMap<NodeId, ProbeReply> {
        let probes = iter(metadata.nodes.keys().copied())
            .map(|node| async move { Some((node, self.probe(node).await.ok()?)) });
        probes.buffer_unordered(FAN_OUT).filter_map(std::future::ready).collect().await
    }

    /// The members that answer now.
    pub(crate) async fn live_nodes(&self, metadata: &Metadata) -> BTreeSet<NodeId> {
        self.probe_all(metadata).await.into_keys().collect()
    }

    /// Asks these nodes about their replicas, of one space or of all.
    pub(crate) async fn survey(&self, nodes: BTreeSet<NodeId>, space: Option<SpaceId>) -> Survey {
        let ask = |node| async move {
            let call = HostCall::Report(space);
            Some((
                node,
                self.transport()
                    .call(node, ConnectionClass::Control, Service::Host, &call, PROBE_TIMEOUT)
                    .await
                    .ok()?,
            ))
        };
        Survey::new(
            iter(nodes).map(ask).buffer_unordered(FAN_OUT).filter_map(std::future::ready).collect().await,
        )
    }

    /// Waits until this node's copy of the metadata has this revision.
    pub(crate) async fn wait_for_revision(&self, revision: Revision) {
        let _ = self.watch().wait_for(|metadata| metadata.revision >= revision).await;
    }

    /// Repeats a call until the coordinator answers it. Sets `reached` if an attempt may have arrived.
    async fn ask_coordinator<R: DeserializeOwned>(
        &self,
        call: impl Fn(ClusterId) -> CoordinatorCall,
        reached: &mut bool,
    ) -> R {
        loop {
            if let (Some(coordinator), Some(id)) =
                (self.coordinator(), self.transport().identity().cluster.get())
            {
                let before = std::mem::replace(reached, true);
                match self.call(coordinator, &call(*id), 3 * PROBE_TIMEOUT).await {
                    Ok(Some(reply)) => return reply,
                    Err(CallError::NotSent(_) | CallError::Refused(_)) => *reached = before,
                    Ok(None) | Err(CallError::Lost(_)) => {}
                }
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// A linearizable read: the metadata with every change that was committed before this call.
    pub async fn sync(&self, deadline: Instant) -> Result<Arc<Metadata>, Problem> {
        let synced = async {
            self.wait_for_revision(self.ask_coordinator(CoordinatorCall::Confirm, &mut false).await).await
        };
        timeout_at(deadline, synced).await.map_err(|_| no_coordinator())?;
        Ok(self.metadata())
    }

    /// Commits a command, and waits until this node has applied it. Without an `id`, a retry may apply it
    /// twice.
    pub(crate) async fn propose(
        &self,
        id: Option<RequestId>,
        command: Command,
        deadline: Instant,
    ) -> Result<Outcome, Problem> {
        let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let proposal = Proposal { id, unix_seconds, command };
        let mut reached = false;
        let committed = async {
            let (outcome, revision) =
                self.ask_coordinator(|id| CoordinatorCall::Submit(id, proposal.clone()), &mut reached).await;
            self.wait_for_revision(revision).await;
            outcome
        };
        match timeout_at(deadline, committed).await {
            Ok(Outcome::Refused(problem)) => Err(problem),
            Ok(outcome) => Ok(outcome),
            Err(_) if reached => Err(Problem::new(
                ErrorCode::OutcomeUnknown,
                "the coordinator did not confirm the change in time, and may have made it: repeat the request",
            )),
            Err(_) => Err(no_coordinator()),
        }
    }

    /// Commits a command once. Returns when the nodes that answer have applied it, so that a client sees the
    /// change on whichever it asks next. A refusal is returned as an error, never as [`Outcome::Refused`].
    pub async fn submit(
        &self,
        id: RequestId,
        command: Command,
        deadline: Instant,
    ) -> Result<Outcome, Problem> {
        let outcome = self.propose(Some(id), command, deadline).await?;
        let metadata = self.metadata();
        let call = CoordinatorCall::Await(metadata.revision);
        let waits = iter(metadata.nodes.keys().copied()).for_each_concurrent(FAN_OUT, |node| {
            let wait = self.call::<()>(node, &call, PROBE_TIMEOUT);
            async move { drop(wait.await) }
        });
        let _ = timeout_at(deadline, waits).await;
        Ok(outcome)
    }

    pub(crate) async fn survey_space(&self, space: &Space) -> Survey {
        let nodes =
            space.partitions.iter().flat_map(|partition| &partition.replicas).map(|replica| replica.node);
        self.survey(nodes.collect(), Some(space.id)).await
    }

    /// Whether a node answers the calls that came with cluster version 2.
    pub(crate) fn knows_v2(&self, node: NodeId) -> bool {
        self.transport().directory().knows(node, version::V2)
    }
}

fn no_coordinator() -> Problem {
    Problem::new(
        ErrorCode::Unavailable,
        "this node cannot reach a coordinator, which takes a majority of the nodes that vote: \
         check GET /v1/cluster, and start the nodes that are down",
    )
}
