//! What the coordinator remembers between rounds.
//!
//! None of it is stored. A new coordinator starts all timers afresh, so it errs toward waiting.

use std::collections::HashMap;
use std::time::Duration;

use tiergrid_api::PartitionId;
use tokio::time::Instant;

use super::progress::CatchUpProgress;
use crate::coordinator::metadata::{Metadata, Phase, Replica};
use crate::coordinator::placement::{Eligibility, PartitionPlan};
use crate::coordinator::rpc::{ReplicaState, Survey};
use crate::replication::timing;
use crate::{Epoch, NodeId, ReplicaId, Revision, SpaceId};

/// The pause between rounds while something is in progress.
pub(super) const BUSY_INTERVAL: Duration = Duration::from_millis(50);
/// The longest pause before a move is tried again.
pub(super) const BACKOFF_MAX: Duration = Duration::from_secs(300);

/// The timers and the last plan of one coordinator.
#[derive(Default)]
pub(super) struct ReconcileState {
    /// Since when each node that is down has not answered.
    pub silent_since: HashMap<NodeId, Instant>,
    /// Since when each replica that is down has not been running.
    pub down_since: HashMap<(ReplicaId, Epoch), Instant>,
    pub joining: HashMap<ReplicaId, CatchUpProgress>,
    /// Since when a leader has waited for each copy, to change its voters.
    pub awaited_since: HashMap<ReplicaId, Instant>,
    pub backoffs: HashMap<(SpaceId, PartitionId), Backoff>,
    pub plan: Option<CachedPlan>,
}

/// Delays the next move of a partition whose last one was cancelled. The pause doubles each time.
pub(super) struct Backoff {
    pub until: Instant,
    pub pause: Duration,
}

/// A plan with the inputs that it was made from.
pub(super) struct CachedPlan {
    pub revision: Revision,
    pub eligibility: HashMap<NodeId, Eligibility>,
    pub targets: Vec<Vec<PartitionPlan>>,
}

impl ReconcileState {
    /// The pause before the next round while something is in progress. It is shorter just after a directory's
    /// transfer has begun, because that ends quickly.
    pub fn pause(&self, metadata: &Metadata) -> Duration {
        let arriving = metadata.replicas().filter(|(_, _, replica)| replica.arriving_from.is_some());
        let began = arriving.filter_map(|(_, _, replica)| self.down_since.get(&(replica.id, replica.epoch)));
        began.max().map_or(BUSY_INTERVAL, |began| timing::poll_interval(began.elapsed()))
    }

    /// Updates the timers from a survey.
    pub fn observe(&mut self, metadata: &Metadata, survey: &Survey) {
        let now = Instant::now();
        let silent = metadata.nodes.keys().filter(|node| !survey.has_answered(**node));
        self.silent_since =
            silent.map(|node| (*node, self.silent_since.get(node).copied().unwrap_or(now))).collect();
        let out = metadata.replicas().filter(|(_, _, replica)| {
            !matches!(survey.state_of(replica), Some(ReplicaState::Running { .. }))
        });
        let keys = out.map(|(_, _, replica)| (replica.id, replica.epoch));
        self.down_since = keys.map(|key| (key, self.down_since.get(&key).copied().unwrap_or(now))).collect();
        self.backoffs.retain(|_, backoff| backoff.until + BACKOFF_MAX > now);
        let mut before = std::mem::take(&mut self.joining);
        let awaited_before = std::mem::take(&mut self.awaited_since);
        for partition in metadata.partitions() {
            for replica in &partition.replicas {
                if let Some(ReplicaState::Running { status, .. }) = survey.state_of(replica)
                    && status.leader == Some(replica.id)
                    && let [voters] = &status.voters[..]
                {
                    let since =
                        |copy: &Replica| (copy.id, awaited_before.get(&copy.id).copied().unwrap_or(now));
                    self.awaited_since.extend(partition.awaited_copies(voters).map(since));
                }
            }
            for joining in partition.in_phase(Phase::Joining) {
                let follower =
                    partition.replicas.iter().find_map(|replica| match survey.state_of(replica)? {
                        ReplicaState::Running { status, .. } => {
                            status.followers.iter().find(|it| it.id == joining.id)
                        }
                        _ => None,
                    });
                let mut progress = before.remove(&joining.id).unwrap_or_else(|| CatchUpProgress::new(now));
                progress.observe(follower, now);
                self.joining.insert(joining.id, progress);
            }
        }
    }
}
