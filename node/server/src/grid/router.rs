//! Getting a call to the replica that can serve it, through failovers and moves.
//!
//! Invariants:
//! - A call goes straight from this node to a replica, which never forwards it.
//! - A write that may have been applied is sent again only if it has an idempotency token. If no later attempt
//!   succeeds, it fails with `OutcomeUnknown`, whatever those attempts said.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::iter;
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::RwLock;
use tiergrid_api::{Consistency, ErrorCode, PartitionId, Problem, codec};
use tiergrid_cluster::coordinator::{self, Cluster, Partition, Phase, Space};
use tiergrid_cluster::coverage::Branch;
use tiergrid_cluster::replication::{Handler, ReplicaKind, Responder, Service};
use tiergrid_cluster::{NodeId, ReplicaId, SpaceId};
use tokio::time::{Instant, sleep};

use super::FAN_OUT;
use crate::host::Host;
use crate::replica::{Forwarded, Replica, ReplicaCall, ReplicaError, ReplicaReply};

const RETRY_DELAY_MIN: Duration = Duration::from_millis(2);
const RETRY_DELAY_MAX: Duration = Duration::from_millis(40);
/// How often a forwarded call checks whether the partition has a new primary.
const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// A call that cannot be repeated is given up only after so many checks in a row have found one, since a primary that
/// hands over normally still answers.
const SUPERSEDED_CHECKS: u32 = 12;
/// A longer timeout from a peer is cut to this, so that the deadline cannot overflow.
const FORWARDED_TIMEOUT_MAX: Duration = Duration::from_secs(24 * 3600);
/// The hints are cleared when there are this many, which rids them of dropped spaces.
const HINTS_MAX: usize = 1 << 16;

/// The replicas that last served, for partitions that have none on this node.
#[derive(Default)]
struct PrimaryHints(RwLock<HashMap<(SpaceId, PartitionId), ReplicaId>>);

/// What a call gave, and which node served it if not this one.
pub struct Routed<T> {
    pub value: T,
    pub served_by: Option<NodeId>,
}

impl<T> Routed<T> {
    pub fn and_then<U, E>(self, convert: impl FnOnce(T) -> Result<U, E>) -> Result<Routed<U>, E> {
        Ok(Routed { value: convert(self.value)?, served_by: self.served_by })
    }
}

/// For a reply of another kind than its call asks for, which only a faulty peer gives.
pub(super) fn unexpected_reply() -> Problem {
    Problem::new(
        ErrorCode::OutcomeUnknown,
        "a peer gave a reply of the wrong kind: check that all nodes run compatible releases",
    )
}

/// The problem of a write that may have been applied.
fn outcome_unknown() -> Problem {
    Problem::new(
        ErrorCode::OutcomeUnknown,
        "the write may or may not have been applied, because its primary failed or did not answer in time: \
         repeat it with the same Idempotency-Key, or read the entry",
    )
}

pub(super) struct Router {
    cluster: Arc<Cluster>,
    host: Arc<Host>,
    hints: PrimaryHints,
}

impl Router {
    /// Starts to serve the calls that other nodes forward.
    pub fn start(cluster: Arc<Cluster>, host: Arc<Host>) -> Arc<Self> {
        let router = Arc::new(Self { cluster, host, hints: PrimaryHints::default() });
        router.cluster.transport().serve(Service::Grid, &router);
        router
    }

    /// This node's replica of a partition, if it has one running.
    fn local(&self, partition: &Partition) -> Option<Arc<Replica>> {
        let me = self.cluster.me().id;
        partition
            .replicas
            .iter()
            .filter(|replica| replica.node == me)
            .find_map(|replica| self.host.replica(replica.id))
    }

    /// Has a partition serve a call before the deadline.
    pub async fn call(
        &self,
        space: &Arc<Space>,
        id: PartitionId,
        call: &ReplicaCall,
        deadline: Instant,
    ) -> Result<Routed<ReplicaReply>, Problem> {
        let me = self.cluster.me().id;
        let mut space = Cow::Borrowed(space);
        let mut suggested = None;
        let mut tried = Vec::new();
        let mut delay = RETRY_DELAY_MIN;
        let mut in_doubt = false;
        let problem = loop {
            let partition = &space.partitions[id.index()];
            let local = self.local(partition);
            let Some(target) =
                self.choose((space.id, id), partition, call, local.as_deref(), suggested.take(), &tried)
            else {
                if Instant::now() + delay >= deadline {
                    break unavailable(&space, id);
                }
                sleep(delay).await;
                delay = (delay * 2).min(RETRY_DELAY_MAX);
                tried.clear();
                match self.cluster.metadata().spaces.get(&space.name).filter(|now| now.id == space.id) {
                    Some(now) => space = Cow::Owned(now.clone()),
                    None => {
                        break Problem::new(
                            ErrorCode::SpaceNotFound,
                            format!("space `{}` was dropped", space.name),
                        );
                    }
                }
                continue;
            };
            let outcome = if target.node == me {
                let running = local.clone().filter(|local| local.id() == target.id);
                match running.or_else(|| self.host.replica(target.id)) {
                    Some(replica) => replica.serve(call.clone(), deadline).await,
                    None => Err(ReplicaError::Redirect(None)),
                }
            } else {
                Box::pin(self.forward(call, target, local.as_deref(), deadline)).await
            };
            match outcome {
                Ok(value) => {
                    if local.is_none() && !tried.is_empty() {
                        self.hints.insert((space.id, id), target.id);
                    }
                    return Ok(Routed { value, served_by: Some(target.node).filter(|node| *node != me) });
                }
                Err(ReplicaError::Problem(problem)) => break problem,
                Err(ReplicaError::Redirect(leader)) => suggested = leader,
                Err(ReplicaError::OutcomeUnknown) if call.is_idempotent() => {
                    in_doubt |= matches!(call, ReplicaCall::Write(_))
                }
                Err(ReplicaError::OutcomeUnknown) => break outcome_unknown(),
            }
            if Instant::now() >= deadline {
                break unavailable(&space, id);
            }
            tried.push(target.id);
        };
        Err(if in_doubt { outcome_unknown() } else { problem })
    }

    /// Has every partition of the space serve a call. The replies are in the order of the partitions.
    pub async fn call_all(
        &self,
        space: &Arc<Space>,
        call: &ReplicaCall,
        deadline: Instant,
    ) -> Result<Vec<ReplicaReply>, Problem> {
        let calls =
            space.partition_count().ids().map(|partition| self.call(space, partition, call, deadline));
        iter(calls.collect::<Vec<_>>()).buffered(FAN_OUT).map_ok(|routed| routed.value).try_collect().await
    }

    /// The most promising replica that has not been tried since the last pause.
    fn choose<'a>(
        &self,
        key: (SpaceId, PartitionId),
        partition: &'a Partition,
        call: &ReplicaCall,
        local: Option<&Replica>,
        suggested: Option<ReplicaId>,
        tried: &[ReplicaId],
    ) -> Option<&'a coordinator::Replica> {
        let usable = |id: ReplicaId| {
            partition.replica(id).filter(|replica| !tried.contains(&id) && replica.kind == ReplicaKind::Data)
        };
        let any_will_do = matches!(call, ReplicaCall::Read(_, Consistency::Any));
        if let Some(local) = local {
            if let Some(replica) =
                usable(local.id()).filter(|_| any_will_do && !local.is_stalled() || local.holds_lease())
            {
                return Some(replica);
            }
            // A voting member hears of a new primary at once. Trying other replicas would only risk sending a write to
            // one that has gone silent, and so an unknown outcome.
            if !any_will_do
                && !local.is_stalled()
                && partition.replica(local.id()).is_some_and(|replica| replica.phase == Phase::Voting)
            {
                return [suggested, local.leader()].into_iter().flatten().find_map(usable);
            }
        }
        let hinted = self.hints.get(key);
        let everyone = partition.replicas.iter().map(|replica| replica.id);
        [suggested, hinted, Some(partition.primary)].into_iter().flatten().chain(everyone).find_map(usable)
    }

    /// Sends the call to another node. It gives up on a silent replica once the local one knows of a new primary.
    async fn forward(
        &self,
        call: &ReplicaCall,
        target: &coordinator::Replica,
        local: Option<&Replica>,
        deadline: Instant,
    ) -> Result<ReplicaReply, ReplicaError> {
        let superseded = async {
            let primary = || local.and_then(Replica::leader);
            // The target may be a new primary that this node has not heard from yet.
            let known_before = primary();
            let mut strikes = 0;
            while strikes < SUPERSEDED_CHECKS {
                sleep(WATCH_INTERVAL).await;
                let is_any_read = matches!(call, ReplicaCall::Read(_, Consistency::Any));
                strikes = match primary().filter(|leader| *leader != target.id && !is_any_read) {
                    None => 0,
                    new if new != known_before && call.is_idempotent() => break,
                    Some(_) => strikes + 1,
                };
            }
            Branch::CallSuperseded.reach();
        };
        tokio::select! {
            biased;
            outcome = call.forward(self.cluster.transport(), target.node, target.id, deadline) => outcome,
            () = superseded => Err(ReplicaError::OutcomeUnknown),
        }
    }
}

impl PrimaryHints {
    fn get(&self, key: (SpaceId, PartitionId)) -> Option<ReplicaId> {
        self.0.read().get(&key).copied()
    }

    fn insert(&self, key: (SpaceId, PartitionId), replica: ReplicaId) {
        let mut hints = self.0.write();
        if hints.len() >= HINTS_MAX {
            hints.clear();
        }
        hints.insert(key, replica);
    }
}

fn unavailable(space: &Space, partition: PartitionId) -> Problem {
    let name = &space.name;
    let detail = format!(
        "partition {partition} of space `{name}` has no primary with a majority that this node can reach: \
         retry, or see GET /v1/spaces/{name}/partitions for the replicas that are down"
    );
    Problem::new(ErrorCode::Unavailable, detail)
}

/// Serves the calls that other nodes forward.
impl Handler for Router {
    fn handle(self: Arc<Self>, request: Bytes, responder: Responder) {
        let Ok(Forwarded::<ReplicaCall> { to, within, call }) = codec::decode(&request) else { return };
        let Some(replica) = self.host.replica(to) else {
            return responder.reply(&Err::<ReplicaReply, _>(ReplicaError::Redirect(None)));
        };
        let deadline = Instant::now() + Duration::from(within).min(FORWARDED_TIMEOUT_MAX);
        tokio::spawn(async move { responder.reply(&replica.serve(call, deadline).await) });
    }
}
