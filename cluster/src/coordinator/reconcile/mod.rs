//! The coordinator's loop, which brings the replicas' places into line with the placement.
//!
//! Each [`round`] surveys the nodes, plans where the replicas belong, and commits the next [step](steps) of
//! each partition to the metadata. It never tells a node what to do. A step applies only if its partition's
//! revision is unchanged, so a deposed coordinator cannot undo its successor's work.

#[cfg(test)]
mod convergence;
mod progress;
mod round;
mod state;
mod steps;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_api::{ClusterEvent, ClusterEventKind};
use tokio::time::{Instant, sleep};
use tracing::debug;

use self::round::Round;
use self::state::{BUSY_INTERVAL, CachedPlan, ReconcileState};
use super::Cluster;
use super::metadata::{Command, Metadata};
use super::metadata_group::voters;
use super::placement::{Eligibility, plan};
use super::rpc::JOIN_TIMEOUT;
use crate::replication::{ElectionCause, Group, Role, TransferUrgency};
use crate::{NodeId, Term};

const IDLE_INTERVAL: Duration = Duration::from_millis(500);

/// The coordinator's loop. Every node runs it, and it acts only while the node leads the metadata group.
pub(crate) struct Reconciler<'a> {
    cluster: &'a Cluster,
    state: ReconcileState,
    /// The last term in which this node was found to be the leader.
    announced: Option<Term>,
}

impl<'a> Reconciler<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self { cluster, state: ReconcileState::default(), announced: None }
    }

    pub async fn run(mut self) -> Infallible {
        let cluster = self.cluster;
        let mut changes = cluster.watch();
        loop {
            let began = Instant::now();
            if let Some(group) = cluster.metadata_group.raft() {
                self.on_leader_tick(&group).await;
            }
            let leading = cluster
                .metadata_group
                .raft()
                .filter(|group| group.holds_lease() && !cluster.metadata_group.is_retiring());
            let busy = match leading {
                Some(group) => self.reconcile(&group).await,
                None => {
                    if cluster.coordinator().is_some_and(|node| node != cluster.me().id) {
                        self.state = ReconcileState::default();
                    }
                    cluster.coordinator().is_none_or(|node| node == cluster.me().id)
                }
            };
            // A round takes long in a large cluster, so leave a break between rounds.
            let least = began.elapsed().min(BUSY_INTERVAL);
            let pause = if busy { self.state.pause(&cluster.metadata()).max(least) } else { IDLE_INTERVAL };
            tokio::select! {
                () = sleep(pause) => {}
                _ = changes.changed() => {}
            }
        }
    }

    /// If this node leads: records that in the journal, once a term, and transfers the leadership if its disk
    /// has stalled.
    async fn on_leader_tick(&mut self, group: &Group) {
        let cluster = self.cluster;
        let Role::Leader(term) = *group.role().borrow() else { return };
        let metadata = cluster.metadata();
        let why = match group.election_cause() {
            _ if self.announced.replace(term) == Some(term) => None,
            ElectionCause::First => None,
            ElectionCause::LeaderTransfer => Some("the last one handed over".to_owned()),
            ElectionCause::Restart => Some("it was elected after a restart".to_owned()),
            ElectionCause::LeaderSilent(last) => metadata
                .name_of(last.metadata_node())
                .map(|name| format!("it was elected after {name} fell silent")),
        };
        if let Some(why) = why {
            cluster
                .journal
                .record(ClusterEvent::new(ClusterEventKind::CoordinatorChanged, why).on(&cluster.me().name));
        }
        if let Some(successor) = group.successors().first().filter(|_| group.is_stalled()) {
            group.transfer_leader(*successor, TransferUrgency::Urgent).await;
        }
    }

    /// Runs one round. Returns whether anything is still in progress.
    async fn reconcile(&mut self, group: &Arc<Group>) -> bool {
        let cluster = self.cluster;
        let metadata = cluster.metadata();
        if metadata.nodes.is_empty() {
            return true;
        }
        let survey = cluster.survey(metadata.nodes.keys().copied().collect(), None).await;
        self.state.observe(&metadata, &survey);
        let overdue = |node| {
            self.state
                .silent_since
                .get(&node)
                .is_some_and(|since| since.elapsed() >= cluster.config.replace_after)
        };
        let eligibility = |node: NodeId| match survey.has_answered(node) {
            _ if metadata.draining.contains(&node) || overdue(node) => Eligibility::Evicts,
            true => Eligibility::Accepts,
            false => Eligibility::Keeps,
        };
        let eligibility: HashMap<NodeId, Eligibility> =
            metadata.nodes.keys().map(|node| (*node, eligibility(*node))).collect();

        let followers = group.followers();
        let caught_up = |node: NodeId| {
            node == cluster.me().id
                || followers.iter().any(|f| f.id == node.metadata_replica() && f.caught_up)
        };
        let membership =
            voters::next_membership(&metadata, &group.committed_voters(), |node| !overdue(node), caught_up);
        let lagging = survey.nodes().any(|node| !caught_up(node));
        let mut busy = lagging || !group.has_membership(&membership);
        group.reconcile_membership(&membership).await;

        let plan = self.take_plan(&metadata, eligibility).await;
        let mut round = Round::new(&cluster.config, &metadata, &survey, &plan.eligibility, &mut self.state);
        busy |= metadata.partitions().any(|partition| !partition.is_settled());
        let commands: Vec<Command> = metadata
            .spaces
            .values()
            .zip(&plan.targets)
            .filter_map(|(space, targets)| round.decide(space, targets))
            .collect();
        self.state.plan = Some(plan);
        for command in commands {
            if let Err(problem) = cluster.propose(None, command, Instant::now() + JOIN_TIMEOUT).await {
                debug!(%problem, "a step was not recorded");
                break;
            }
        }
        busy
    }

    /// The last plan, if it was made from the same inputs, or else a new one.
    async fn take_plan(
        &mut self,
        metadata: &Arc<Metadata>,
        eligibility: HashMap<NodeId, Eligibility>,
    ) -> CachedPlan {
        let cached = self.state.plan.take();
        if let Some(plan) =
            cached.filter(|plan| plan.revision == metadata.revision && plan.eligibility == eligibility)
        {
            return plan;
        }
        let metadata = metadata.clone();
        let work = move || CachedPlan {
            revision: metadata.revision,
            targets: plan(&metadata, |node| eligibility[&node], None),
            eligibility,
        };
        self.cluster.transport().threads().files.run(work).await
    }
}
