//! The coordinator's loop: ask every node, work out the next steps, record them.

mod progress;
mod round;
mod state;
mod steps;

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_api::{ClusterEvent, ClusterEventKind};
use tokio::time::{Instant, sleep};
use tracing::debug;

use self::round::{Round, incoming_nodes};
use self::state::{BUSY_INTERVAL, CachedPlan, ReconcileState};
use super::Cluster;
use super::metadata::Command;
use super::metadata_group::voters;
use super::placement::{Eligibility, plan};
use super::rpc::JOIN_TIMEOUT;
use crate::replication::{ElectionCause, Group, Role, TransferUrgency};
use crate::{NodeId, Term};

const IDLE_INTERVAL: Duration = Duration::from_millis(500);

impl Cluster {
    pub(crate) async fn coordinate(&self) -> Infallible {
        let mut memory = ReconcileState::default();
        let mut changes = self.watch();
        let mut announced = None;
        loop {
            let began = Instant::now();
            if let Some(group) = self.group() {
                self.on_leader_tick(&group, &mut announced).await;
            }
            let leading = self.group().filter(|group| group.holds_lease() && !*self.stopping.borrow());
            let busy = match leading {
                Some(group) => self.round(&group, &mut memory).await,
                None => {
                    if self.coordinator().is_some_and(|node| node != self.me().id) {
                        memory = ReconcileState::default();
                    }
                    self.coordinator().is_none_or(|node| node == self.me().id)
                }
            };
            // In a large cluster a round takes long, and they must not follow each other without a break.
            let least = began.elapsed().min(BUSY_INTERVAL);
            let pause = if busy { memory.pause(&self.metadata()).max(least) } else { IDLE_INTERVAL };
            tokio::select! {
                () = sleep(pause) => {}
                _ = changes.changed() => {}
            }
        }
    }

    /// Says that this node has become the coordinator, once for each term, and passes that on if its disk has stalled.
    async fn on_leader_tick(&self, group: &Group, announced: &mut Option<Term>) {
        let Role::Leader(term) = *group.role().borrow() else { return };
        let metadata = self.metadata();
        let why = match group.election_cause() {
            _ if announced.replace(term) == Some(term) => None,
            ElectionCause::First => None,
            ElectionCause::LeaderTransfer => Some("the last one handed over".to_owned()),
            ElectionCause::Restart => Some("it was elected after a restart".to_owned()),
            ElectionCause::LeaderSilent(last) => metadata
                .name_of(last.metadata_node())
                .map(|name| format!("it was elected after {name} fell silent")),
        };
        if let Some(why) = why {
            self.journal
                .record(ClusterEvent::new(ClusterEventKind::CoordinatorChanged, why).on(&self.me().name));
        }
        if let Some(successor) = group.successors().first().filter(|_| group.is_stalled()) {
            group.transfer_leader(*successor, TransferUrgency::Urgent).await;
        }
    }

    /// Says whether anything is under way.
    async fn round(&self, group: &Arc<Group>, memory: &mut ReconcileState) -> bool {
        let metadata = self.metadata();
        if metadata.nodes.is_empty() {
            return true;
        }
        let survey = self.survey(metadata.nodes.keys().copied().collect(), None).await;
        memory.observe(&metadata, &survey);
        let overdue = |node| {
            memory.silent_since.get(&node).is_some_and(|since| since.elapsed() >= self.config.replace_after)
        };
        let eligibility = |node: NodeId| match survey.contains_key(&node) {
            _ if metadata.draining.contains(&node) || overdue(node) => Eligibility::Evicts,
            true => Eligibility::Accepts,
            false => Eligibility::Keeps,
        };
        let eligibility: HashMap<NodeId, Eligibility> =
            metadata.nodes.keys().map(|node| (*node, eligibility(*node))).collect();

        let followers = group.followers();
        let caught_up = |node: NodeId| {
            node == self.me().id || followers.iter().any(|f| f.id == node.metadata_replica() && f.caught_up)
        };
        let membership =
            voters::next_membership(&metadata, &group.committed_voters(), |node| !overdue(node), caught_up);
        let lagging = survey.keys().any(|node| !caught_up(*node));
        let mut busy = lagging || !group.has_membership(&membership);
        group.reconcile_membership(&membership).await;

        let plan = match memory
            .plan
            .take()
            .filter(|plan| plan.revision == metadata.revision && plan.eligibility == eligibility)
        {
            Some(plan) => plan,
            None => {
                let metadata = metadata.clone();
                let work = move || CachedPlan {
                    revision: metadata.revision,
                    targets: plan(&metadata, |node| eligibility[&node], None),
                    eligibility,
                };
                self.transport().threads().files.run(work).await
            }
        };
        let mut round = Round {
            metadata: &metadata,
            survey: &survey,
            eligibility: &plan.eligibility,
            down_since: &memory.down_since,
            joining: &memory.joining,
            backoffs: &mut memory.backoffs,
            incoming: HashMap::new(),
            moves_per_node: self.config.moves_per_node.get(),
            replace_after: self.config.replace_after,
        };
        let partitions = metadata.spaces.values().flat_map(|space| &space.partitions);
        partitions
            .clone()
            .flat_map(|partition| incoming_nodes(partition))
            .for_each(|node| *round.incoming.entry(node).or_default() += 1);
        busy |= partitions.into_iter().any(|partition| !partition.is_settled());
        let commands: Vec<Command> = metadata
            .spaces
            .values()
            .zip(&plan.targets)
            .filter_map(|(space, targets)| round.decide(space, targets))
            .collect();
        memory.plan = Some(plan);
        for command in commands {
            if let Err(problem) = self.propose(None, command, Instant::now() + JOIN_TIMEOUT).await {
                debug!(%problem, "a step was not recorded");
                break;
            }
        }
        busy
    }
}
