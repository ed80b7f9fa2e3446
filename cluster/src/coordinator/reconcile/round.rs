//! Decides what changes in each space in one round, within the limits on concurrent moves.

use std::collections::HashMap;
use std::time::Duration;

use tiergrid_api::PartitionId;
use tokio::time::Instant;

use super::progress::CatchUpProgress;
use super::state::{BACKOFF_MAX, Backoff, ReconcileState};
use super::steps::{DOWN_TIMEOUT, PartitionObservation, ReplicaObservation};
use crate::coordinator::ClusterConfig;
use crate::coordinator::metadata::{Command, Metadata, Partition, Phase, Replica, Space, version_floor};
use crate::coordinator::placement::{Eligibility, PartitionPlan};
use crate::coordinator::rpc::Survey;
use crate::{Epoch, NodeId, ReplicaId, SpaceId};

/// Repairs may exceed the limit on moves by this factor, since a partition is at risk until they end.
const REPAIR_FACTOR: usize = 4;
/// How long a change of voters may wait for a copy that runs, and was caught up when the change began.
const SWAP_WAIT_MAX: Duration = Duration::from_secs(30);

/// One round's inputs, and the moves that it has counted so far.
pub(super) struct Round<'a> {
    metadata: &'a Metadata,
    survey: &'a Survey,
    eligibility: &'a HashMap<NodeId, Eligibility>,
    down_since: &'a HashMap<(ReplicaId, Epoch), Instant>,
    joining: &'a HashMap<ReplicaId, CatchUpProgress>,
    awaited_since: &'a HashMap<ReplicaId, Instant>,
    backoffs: &'a mut HashMap<(SpaceId, PartitionId), Backoff>,
    /// How many replicas are moving to each node.
    incoming: HashMap<NodeId, usize>,
    moves_per_node: usize,
    replace_after: Duration,
}

impl<'a> Round<'a> {
    pub fn new(
        config: &ClusterConfig,
        metadata: &'a Metadata,
        survey: &'a Survey,
        eligibility: &'a HashMap<NodeId, Eligibility>,
        state: &'a mut ReconcileState,
    ) -> Self {
        let mut incoming = HashMap::new();
        for node in metadata.partitions().flat_map(incoming_nodes) {
            *incoming.entry(node).or_default() += 1;
        }
        Self {
            metadata,
            survey,
            eligibility,
            down_since: &state.down_since,
            joining: &state.joining,
            awaited_since: &state.awaited_since,
            backoffs: &mut state.backoffs,
            incoming,
            moves_per_node: config.moves_per_node.get(),
            replace_after: config.replace_after,
        }
    }

    /// The command that takes each of the space's partitions one step toward its target, if any step is due.
    pub fn decide(&mut self, space: &Space, targets: &[PartitionPlan]) -> Option<Command> {
        let metadata = self.metadata;
        let survey = self.survey;
        let eligibility = self.eligibility;
        let down_since = self.down_since;
        let joining = self.joining;
        let awaited_since = self.awaited_since;
        let accepts = |node: NodeId| eligibility.get(&node) == Some(&Eligibility::Accepts);
        let observe = |replica: &Replica| ReplicaObservation {
            state: survey.state_of(replica),
            retired: !metadata.nodes.contains_key(&replica.node),
            down_for: down_since.get(&(replica.id, replica.epoch)).map(Instant::elapsed).unwrap_or_default(),
            is_stuck: joining.get(&replica.id).is_some_and(CatchUpProgress::is_stuck)
                || awaited_since.get(&replica.id).is_some_and(|since| since.elapsed() >= SWAP_WAIT_MAX),
        };
        let mut changed = Vec::new();
        let mut unbalances = false;
        for ((id, partition), target) in space.each_partition().zip(targets) {
            let spare = target.slots.iter().map(|(node, _)| *node).find(|node| accepts(*node));
            let observation = PartitionObservation { space, partition, observe, accepts: &accepts, spare };
            let next = if let Some(next) = observation.step(version_floor()) {
                if observation.cancels(&next) {
                    let earlier = self.backoffs.get(&(space.id, id));
                    let pause =
                        earlier.map_or(DOWN_TIMEOUT / 2, |backoff| BACKOFF_MAX.min(2 * backoff.pause));
                    self.backoffs.insert((space.id, id), Backoff { until: Instant::now() + pause, pause });
                }
                Some(next)
            } else if partition.is_settled()
                && self.backoffs.get(&(space.id, id)).is_none_or(|it| it.until <= Instant::now())
            {
                let urgency = |replica: &Replica| observation.urgency(replica);
                let next = observation
                    .repair(self.replace_after)
                    .or_else(|| target.next_move(space, partition, urgency));
                let at_risk = partition.replicas.len() < target.slots.len()
                    || !partition.replicas.iter().all(|r| observation.is_running(r));
                next.filter(|next| observation.allows(next) && self.admit(next, at_risk))
                    .or_else(|| target.next_leader(partition))
            } else {
                None
            };
            if let Some(next) = next {
                // A node that loses replicas while it is down should get its share again when it returns.
                let evicted = |old: &Replica| {
                    !survey.has_answered(old.node) && next.intended().all(|new| new.node != old.node)
                };
                unbalances |= next.generation != partition.generation || partition.intended().any(evicted);
                changed.push((id, next));
            }
        }
        if !changed.is_empty() {
            return Some(Command::SetPartitions { space: space.id, partitions: changed, unbalances });
        }
        let all_up = metadata.active_nodes().all(|node| accepts(node.id));
        let done = space
            .partitions
            .iter()
            .zip(targets)
            .all(|(partition, target)| partition.is_settled() && target.is_met_by(partition));
        space.unbalanced.filter(|_| all_up && done).map(|since| Command::Balanced { space: space.id, since })
    }

    /// Counts a move against its nodes' limits. Returns false, and counts nothing, if one of them is at its
    /// limit.
    fn admit(&mut self, next: &Partition, at_risk: bool) -> bool {
        let limit = self.moves_per_node * if at_risk { REPAIR_FACTOR } else { 1 };
        let fits =
            incoming_nodes(next).all(|node| self.incoming.get(&node).is_none_or(|count| *count < limit));
        incoming_nodes(next).filter(|_| fits).for_each(|node| *self.incoming.entry(node).or_default() += 1);
        fits
    }
}

/// The nodes that replicas of the partition are moving to.
fn incoming_nodes(partition: &Partition) -> impl Iterator<Item = NodeId> {
    partition
        .replicas
        .iter()
        .filter(|replica| replica.phase == Phase::Joining || replica.arriving_from.is_some())
        .map(|r| r.node)
}
