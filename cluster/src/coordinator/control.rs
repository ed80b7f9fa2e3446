//! The coordinator's loop: ask every node, work out the next steps, record them.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tiergrid_api::{ClusterEvent, ClusterEventKind, PartitionId, Version};
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::placement::Eligibility;
use super::planning::{Target, plan};
use super::progress::Progress;
use super::report::Survey;
use super::rpc::JOIN_TIMEOUT;
use super::steps::{PATIENCE, Scene, Sight};
use super::{Cluster, Command, Metadata, Partition, Phase, Replica, ReplicaState, Space, voters};
use crate::replication::{ElectionCause, Group, Role, TransferUrgency, timing};
use crate::{Epoch, NodeId, ReplicaId, Revision, SpaceId, Term};

const BUSY_INTERVAL: Duration = Duration::from_millis(50);
const IDLE_INTERVAL: Duration = Duration::from_millis(500);
/// Repairs may exceed the limit on moves by this factor, since a partition is at risk until they end.
const REPAIR_FACTOR: usize = 4;
/// The longest pause before a move is tried again.
const BACKOFF_MAX: Duration = Duration::from_secs(300);

/// A partition whose last move was called off. The pause doubles with each.
struct Backoff {
    until: Instant,
    pause: Duration,
}

/// What one coordinator has seen. Its clocks start at its election, which errs toward waiting.
#[derive(Default)]
struct Memory {
    silent_since: HashMap<NodeId, Instant>,
    out_since: HashMap<(ReplicaId, Epoch), Instant>,
    joining: HashMap<ReplicaId, Progress>,
    backoffs: HashMap<(SpaceId, PartitionId), Backoff>,
    plan: Option<Plan>,
}

struct Plan {
    revision: Revision,
    eligibility: HashMap<NodeId, Eligibility>,
    targets: Vec<Vec<Target>>,
}

/// One look at the cluster.
struct Round<'a> {
    metadata: &'a Metadata,
    survey: &'a Survey,
    eligibility: &'a HashMap<NodeId, Eligibility>,
    out_since: &'a HashMap<(ReplicaId, Epoch), Instant>,
    joining: &'a HashMap<ReplicaId, Progress>,
    backoffs: &'a mut HashMap<(SpaceId, PartitionId), Backoff>,
    /// How many replicas are on their way to each node.
    incoming: HashMap<NodeId, usize>,
    moves_per_node: usize,
    replace_after: Duration,
}

/// Versions stay below 2^53, which every JSON reader holds exactly. This leaves them half of that to grow in.
pub const VERSION_FLOOR_MAX: Version = Version(1 << 52);

/// A version above every one so far, unless a partition gave out more than one a microsecond.
pub fn version_floor() -> Version {
    const YEAR_2025: Duration = Duration::from_secs(1_735_689_600);
    let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(YEAR_2025).as_micros();
    Version(micros.min(VERSION_FLOOR_MAX.0.into()) as u64)
}

fn on_their_way(partition: &Partition) -> impl Iterator<Item = NodeId> {
    partition
        .replicas
        .iter()
        .filter(|replica| replica.phase == Phase::Joining || replica.arriving_from.is_some())
        .map(|r| r.node)
}

impl Cluster {
    pub(super) async fn coordinate(&self) -> Infallible {
        let mut memory = Memory::default();
        let mut changes = self.watch();
        let mut announced = None;
        loop {
            let began = Instant::now();
            if let Some(group) = self.group() {
                self.tend_office(&group, &mut announced).await;
            }
            let leading = self.group().filter(|group| group.holds_lease() && !*self.stopping.borrow());
            let busy = match leading {
                Some(group) => self.round(&group, &mut memory).await,
                None => {
                    if self.coordinator().is_some_and(|node| node != self.me().id) {
                        memory = Memory::default();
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
    async fn tend_office(&self, group: &Group, announced: &mut Option<Term>) {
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
    async fn round(&self, group: &Arc<Group>, memory: &mut Memory) -> bool {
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
        let shape = voters::shape(&metadata, &group.committed_voters(), |node| !overdue(node), caught_up);
        let lagging = survey.keys().any(|node| !caught_up(*node));
        let mut busy = lagging || !group.has_membership(&shape);
        group.reconcile_membership(&shape).await;

        let plan = match memory
            .plan
            .take()
            .filter(|plan| plan.revision == metadata.revision && plan.eligibility == eligibility)
        {
            Some(plan) => plan,
            None => {
                let metadata = metadata.clone();
                let work = move || Plan {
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
            out_since: &memory.out_since,
            joining: &memory.joining,
            backoffs: &mut memory.backoffs,
            incoming: HashMap::new(),
            moves_per_node: self.config.moves_per_node.get(),
            replace_after: self.config.replace_after,
        };
        let partitions = metadata.spaces.values().flat_map(|space| &space.partitions);
        partitions
            .clone()
            .flat_map(|partition| on_their_way(partition))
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

impl Memory {
    /// The time until the next look while something is under way. A directory changes hands in a moment.
    fn pause(&self, metadata: &Metadata) -> Duration {
        let arriving = metadata.replicas().filter(|(_, _, replica)| replica.arriving_from.is_some());
        let began = arriving.filter_map(|(_, _, replica)| self.out_since.get(&(replica.id, replica.epoch)));
        began.max().map_or(BUSY_INTERVAL, |began| timing::poll_interval(began.elapsed()))
    }

    fn observe(&mut self, metadata: &Metadata, survey: &Survey) {
        let now = Instant::now();
        let silent = metadata.nodes.keys().filter(|node| !survey.contains_key(node));
        self.silent_since =
            silent.map(|node| (*node, self.silent_since.get(node).copied().unwrap_or(now))).collect();
        let out = metadata.replicas().filter(|(_, _, replica)| {
            !matches!(state_of(survey, replica), Some(ReplicaState::Running { .. }))
        });
        let keys = out.map(|(_, _, replica)| (replica.id, replica.epoch));
        self.out_since = keys.map(|key| (key, self.out_since.get(&key).copied().unwrap_or(now))).collect();
        self.backoffs.retain(|_, backoff| backoff.until + BACKOFF_MAX > now);
        let mut before = std::mem::take(&mut self.joining);
        for partition in metadata.spaces.values().flat_map(|space| &space.partitions) {
            for joining in partition.in_phase(Phase::Joining) {
                let follower =
                    partition.replicas.iter().find_map(|replica| match state_of(survey, replica)? {
                        ReplicaState::Running { status, .. } => {
                            status.followers.iter().find(|it| it.id == joining.id)
                        }
                        _ => None,
                    });
                let mut progress = before.remove(&joining.id).unwrap_or_else(|| Progress::new(now));
                progress.observe(follower, now);
                self.joining.insert(joining.id, progress);
            }
        }
    }
}

pub(super) fn state_of<'a>(survey: &'a Survey, replica: &Replica) -> Option<&'a ReplicaState> {
    survey.get(&replica.node)?.replicas.get(&replica.id)
}

impl Round<'_> {
    fn decide(&mut self, space: &Space, targets: &[Target]) -> Option<Command> {
        let metadata = self.metadata;
        let survey = self.survey;
        let eligibility = self.eligibility;
        let out_since = self.out_since;
        let joining = self.joining;
        let accepts = |node: NodeId| eligibility.get(&node) == Some(&Eligibility::Accepts);
        let sight = |replica: &Replica| Sight {
            state: state_of(survey, replica),
            retired: !metadata.nodes.contains_key(&replica.node),
            out_for: out_since.get(&(replica.id, replica.epoch)).map(Instant::elapsed).unwrap_or_default(),
            is_stuck: joining.get(&replica.id).is_some_and(Progress::is_stuck),
        };
        let mut changed = Vec::new();
        let mut unbalances = false;
        for ((id, partition), target) in space.each_partition().zip(targets) {
            let spare = target.slots.iter().map(|(node, _)| *node).find(|node| accepts(*node));
            let scene = Scene { space, partition, sight, accepts: &accepts, spare };
            let next = if let Some(next) = scene.step(version_floor()) {
                let called_off = partition.replicas.iter().any(|old| match next.replica(old.id) {
                    Some(new) => {
                        old.arriving_from.is_some() && new.arriving_from.is_none() && !scene.is_running(old)
                    }
                    None => old.phase == Phase::Joining,
                });
                if called_off && !partition.halted {
                    let earlier = self.backoffs.get(&(space.id, id));
                    let pause = earlier.map_or(PATIENCE / 2, |backoff| BACKOFF_MAX.min(2 * backoff.pause));
                    self.backoffs.insert((space.id, id), Backoff { until: Instant::now() + pause, pause });
                }
                Some(next)
            } else if partition.is_settled()
                && self.backoffs.get(&(space.id, id)).is_none_or(|it| it.until <= Instant::now())
            {
                let urgency = |replica: &Replica| (scene.is_lost(replica), !scene.is_running(replica));
                let next =
                    scene.repair(self.replace_after).or_else(|| target.next_move(space, partition, urgency));
                let at_risk = partition.replicas.len() < target.slots.len()
                    || !partition.replicas.iter().all(|r| scene.is_running(r));
                next.filter(|next| scene.allows(next) && self.admit(next, at_risk))
                    .or_else(|| target.next_primary(partition))
            } else {
                None
            };
            if let Some(next) = next {
                // A node that loses replicas while it is down should get its share again when it returns.
                let evicted = |old: &Replica| {
                    !survey.contains_key(&old.node) && next.intended().all(|new| new.node != old.node)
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

    /// Counts a move against its nodes' limits, if they have room.
    fn admit(&mut self, next: &Partition, at_risk: bool) -> bool {
        let limit = self.moves_per_node * if at_risk { REPAIR_FACTOR } else { 1 };
        let fits = on_their_way(next).all(|node| self.incoming.get(&node).is_none_or(|count| *count < limit));
        on_their_way(next).filter(|_| fits).for_each(|node| *self.incoming.entry(node).or_default() += 1);
        fits
    }
}
