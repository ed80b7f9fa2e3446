//! The next step of a partition's move, restart or repair, as pure functions of what was observed.
//!
//! - A move by copying: a *joining* replica is added. Once it has caught up, it votes and the old one is
//!   *leaving*. Once the group has committed that, the old one is removed from the metadata and its node
//!   deletes it. If the group cannot make that swap, the two trade places again.
//! - A move on central storage: the replica is assigned to the new node, and has arrived once that node runs
//!   it.
//! - A new generation, after the quorum is lost for good: the partition is *halted*. Once every replica is
//!   suspended or retired, the best copy goes on alone.

use std::time::Duration;

use tiergrid_api::Version;

use crate::coordinator::is_majority;
use crate::coordinator::metadata::{Partition, Phase, Replica, Space};
use crate::coordinator::rpc::{Failure, ReplicaState};
use crate::coverage::Branch;
use crate::replication::{GroupStatus, Position, ReplicaKind};
use crate::{NodeId, ReplicaId, Revision};

/// How long a replica may be down before a move that needs it is cancelled.
pub(super) const DOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// What the coordinator knows of one replica.
#[derive(Clone, Copy)]
pub(super) struct ReplicaObservation<'a> {
    /// Its state, if its node answers and has started it.
    pub state: Option<&'a ReplicaState>,
    /// Whether its node is no longer a member.
    pub retired: bool,
    /// How long it has not been running.
    pub down_for: Duration,
    /// Whether a move waits for it, and it will not catch up.
    pub is_stuck: bool,
}

/// What the coordinator knows of one partition.
pub(super) struct PartitionObservation<'a, F> {
    pub space: &'a Space,
    pub partition: &'a Partition,
    pub observe: F,
    /// Whether a node may be given replicas.
    pub accepts: &'a dyn Fn(NodeId) -> bool,
    /// One such node, for a partition that must start again from nothing.
    pub spare: Option<NodeId>,
}

/// What the partition's leader reports.
struct LeaderReport<'a> {
    id: ReplicaId,
    status: &'a GroupStatus,
    settled: Option<Revision>,
}

impl LeaderReport<'_> {
    fn is_caught_up(&self, replica: &Replica) -> bool {
        replica.id == self.id
            || self.status.followers.iter().any(|follower| follower.id == replica.id && follower.caught_up)
    }
}

impl<'a, F: Fn(&Replica) -> ReplicaObservation<'a>> PartitionObservation<'a, F> {
    fn leader(&self) -> Option<LeaderReport<'a>> {
        self.partition.replicas.iter().find_map(|replica| match (self.observe)(replica).state? {
            ReplicaState::Running { status, settled, .. } if status.leader == Some(replica.id) => {
                Some(LeaderReport { id: replica.id, status, settled: *settled })
            }
            _ => None,
        })
    }

    pub fn is_running(&self, replica: &Replica) -> bool {
        matches!((self.observe)(replica).state, Some(ReplicaState::Running { epoch, .. }) if *epoch == replica.epoch)
    }

    fn is_suspended(&self, replica: &Replica) -> bool {
        matches!((self.observe)(replica).state, Some(ReplicaState::Suspended { generation, .. }) if *generation == self.partition.generation)
    }

    fn failure(&self, replica: &Replica) -> Option<Failure> {
        match (self.observe)(replica).state {
            Some(ReplicaState::Failed { failure, .. }) => Some(*failure),
            _ => None,
        }
    }

    /// Whether it will never vote again. A directory on central storage outlives its node.
    pub fn is_lost(&self, replica: &Replica) -> bool {
        self.is_suspended(replica) || (self.observe)(replica).retired && !self.space.is_central(replica)
    }

    /// Ranks the replicas that must go: the lost ones first, then those that do not run.
    pub fn urgency(&self, replica: &Replica) -> (bool, bool) {
        (self.is_lost(replica), !self.is_running(replica))
    }

    /// Whether the move to `next` may begin. A directory's transfer must not stop a running replica while
    /// another is down. Any other move needs a leader, and a removal also needs the remaining voters to be
    /// caught up: all of them, or a majority if the replica that goes does not run anyway.
    pub fn allows(&self, next: &Partition) -> bool {
        let transferred = next.replicas.iter().find(|replica| replica.arriving_from.is_some());
        if let Some(old) = transferred.and_then(|transferred| self.partition.replica(transferred.id)) {
            let mut others = self.partition.replicas.iter().filter(|other| other.id != old.id);
            return !self.is_running(old) || others.all(|other| self.is_running(other));
        }
        let Some(leader) = self.leader() else { return false };
        let Some(leaving) = next.in_phase(Phase::Leaving).next() else { return true };
        let voters = next.in_phase(Phase::Voting).count();
        let caught_up = next.in_phase(Phase::Voting).filter(|replica| leader.is_caught_up(replica)).count();
        caught_up == voters || !self.is_running(leaving) && is_majority(caught_up, voters)
    }

    /// The partition after its next step, if one is due. `floor` is a version above any given out so far.
    pub fn step(&self, floor: Version) -> Option<Partition> {
        let mut next = self.partition.clone();
        if self.partition.halted {
            self.start_generation(&mut next, floor);
        } else if !self.follow_directory_transfer(&mut next) {
            match self.leader() {
                Some(leader) => self.advance(&mut next, &leader),
                None => next.halted = self.has_lost_quorum(),
            }
        }
        (next != *self.partition).then_some(next)
    }

    /// Whether the step to `next` gives up a move, which should then not begin again at once.
    pub fn cancels(&self, next: &Partition) -> bool {
        let is_joining = self.partition.in_phase(Phase::Joining).next().is_some();
        let is_given_up = |old: &Replica| match next.replica(old.id) {
            Some(new) if old.phase != new.phase => !is_joining,
            Some(new) => old.arriving_from.is_some() && new.arriving_from.is_none() && !self.is_running(old),
            None => old.phase == Phase::Joining,
        };
        !self.partition.halted && self.partition.replicas.iter().any(is_given_up)
    }

    /// Whether the group can never elect a leader again. A new generation starts from a data replica and
    /// drops what only a witness has, so this must never be true of a group that still could.
    fn has_lost_quorum(&self) -> bool {
        let replicas = &self.partition.replicas;
        let lacks_majority = |voters: Vec<&Replica>| {
            !is_majority(voters.iter().filter(|replica| !self.is_lost(replica)).count(), voters.len())
        };
        // The group's own membership may lag behind the metadata.
        let statuses = replicas.iter().filter_map(|replica| match (self.observe)(replica).state? {
            ReplicaState::Running { status, .. } => Some(status),
            _ => None,
        });
        let is_left =
            |id: &&ReplicaId| self.partition.replica(**id).is_some_and(|replica| !self.is_lost(replica));
        let is_stuck = statuses.max_by_key(|status| status.last).is_none_or(|best| {
            best.voters.is_empty()
                || best
                    .voters
                    .iter()
                    .any(|voters| !is_majority(voters.iter().filter(is_left).count(), voters.len()))
        });
        let long_lost = replicas
            .iter()
            .any(|replica| self.is_lost(replica) && (self.observe)(replica).down_for >= DOWN_TIMEOUT);
        replicas.iter().all(|replica| self.is_lost(replica) || self.is_running(replica))
            && (lacks_majority(self.partition.in_phase(Phase::Voting).collect()) || is_stuck && long_lost)
    }

    /// Restarts a halted partition from its best copy, once all replicas have stopped.
    fn start_generation(&self, next: &mut Partition, floor: Version) {
        if !self.partition.replicas.iter().all(|replica| self.is_lost(replica)) {
            return;
        }
        let copy = |replica: &Replica| -> Option<Position> {
            match (self.observe)(replica).state {
                Some(ReplicaState::Suspended { copy, .. }) if replica.kind == ReplicaKind::Data => *copy,
                _ => None,
            }
        };
        let best = self
            .partition
            .replicas
            .iter()
            .filter(|replica| copy(replica).is_some())
            .max_by_key(|replica| copy(replica));
        let generation = next.generation.next();
        let replicas: Vec<Replica> = match best {
            Some(best) => {
                let phase = Phase::Voting;
                let founder = false;
                let replaces = None;
                vec![Replica { phase, founder, replaces, revived: generation, ..best.clone() }]
            }
            None => self.empty_founders(),
        };
        let Some(first) = replicas.first() else { return };
        next.primary = first.id;
        next.generation = generation;
        next.halted = false;
        next.version_floor = floor.max(Version(next.version_floor.0 + (1 << 32)));
        next.replicas = replicas;
    }

    /// New, empty replicas on the nodes of the old ones, or one on a spare node if no data replica has a node
    /// left.
    fn empty_founders(&self) -> Vec<Replica> {
        let mut places: Vec<&Replica> =
            self.partition.intended().filter(|replica| !(self.observe)(replica).retired).collect();
        places.sort_by_key(|replica| (replica.kind, replica.id != self.partition.primary));
        if places.first().is_some_and(|first| first.kind == ReplicaKind::Data) {
            return places.iter().map(|old| Replica::founding(old.node, old.kind, old.copy)).collect();
        }
        self.spare.map(|node| Replica::founding(node, ReplicaKind::Data, 0)).into_iter().collect()
    }

    /// Completes or cancels the transfer of a directory on central storage. Returns whether that changed the
    /// partition.
    fn follow_directory_transfer(&self, next: &mut Partition) -> bool {
        let Some((replica, from)) = self.partition.replicas.iter().find_map(|r| Some((r, r.arriving_from?)))
        else {
            return false;
        };
        let observed = (self.observe)(replica);
        if self.is_running(replica) {
            next.replica_mut(replica.id).arriving_from = None;
        } else if observed.down_for < DOWN_TIMEOUT && !observed.retired {
            return false;
        } else if self.failure(replica) == Some(Failure::Locked) {
            // The old owner is paused and holds the lock. Rebuild the replica in a new directory, which takes
            // a leader.
            if self.space.settings.storage.paths.is_none() && self.leader().is_some() {
                Branch::DirectoryRebuilt.reach();
                next.replica_mut(replica.id).arriving_from = None;
                next.replicas.push(Replica { pinned: replica.pinned, ..replica.successor(replica.node) });
            }
        } else if !(self.accepts)(replica.node) || self.failure(replica).is_some() {
            Branch::DirectoryReturned.reach();
            let transferred = next.replica_mut(replica.id);
            if (self.accepts)(from) {
                transferred.transfer_directory(from);
            }
            transferred.arriving_from = None;
            transferred.pinned = false;
        }
        next != self.partition
    }

    /// Takes a move by copying one step further, or cancels it.
    fn advance(&self, next: &mut Partition, leader: &LeaderReport<'_>) {
        let partition = self.partition;
        let joining: Vec<&Replica> = partition.in_phase(Phase::Joining).collect();
        let cannot_catch_up = |replica: &Replica| {
            let observed = (self.observe)(replica);
            self.is_lost(replica) || observed.down_for >= DOWN_TIMEOUT || observed.is_stuck
        };
        if let [voters] = &leader.status.voters[..]
            && partition.awaited_copies(voters).any(cannot_catch_up)
            && voters.iter().all(|voter| partition.replica(*voter).is_some())
        {
            Branch::SwapReverted.reach();
            next.revert_to(voters);
        } else if partition.in_phase(Phase::Leaving).next().is_some() {
            if leader.settled == Some(partition.revision) {
                next.remove(|replica| replica.phase == Phase::Leaving);
            }
        } else if joining.iter().any(|replica| cannot_catch_up(replica)) || self.is_witness_blocked(&joining)
        {
            Branch::MoveCancelled.reach();
            // A learner that the group still lists is dropped with its next change of membership.
            next.remove(|replica| replica.phase == Phase::Joining);
        } else if !joining.is_empty() {
            self.promote(next, leader, &joining);
        }
    }

    /// Whether a joining witness cannot be promoted because a data replica is down.
    fn is_witness_blocked(&self, joining: &[&Replica]) -> bool {
        let out = |replica: &Replica| {
            replica.kind == ReplicaKind::Data && (self.observe)(replica).down_for >= DOWN_TIMEOUT
        };
        joining.iter().any(|replica| replica.kind == ReplicaKind::Witness)
            && self.partition.intended().any(out)
    }

    /// Makes the joining replicas voters once all are ready, and marks those that they replace as leaving.
    fn promote(&self, next: &mut Partition, leader: &LeaderReport<'_>, joining: &[&Replica]) {
        let staying: Vec<&Replica> = self.partition.intended().collect();
        let matched = |replica: &Replica| {
            leader.status.followers.iter().find(|follower| follower.id == replica.id).map(|f| f.matched)
        };
        // A new witness's log starts at a snapshot, and every data replica must hold what lies before that.
        let covers = |witness: &Replica| {
            let start = match (self.observe)(witness).state {
                Some(ReplicaState::Running { status, .. }) => status.purged,
                _ => return false,
            };
            staying.iter().all(|replica| {
                replica.id == leader.id || replica.id == witness.id || matched(replica) >= Some(start)
            })
        };
        let ready = |replica: &&Replica| {
            leader.is_caught_up(replica) && (replica.kind == ReplicaKind::Data || covers(replica))
        };
        if !joining.iter().all(ready)
            || !is_majority(
                staying.iter().filter(|replica| leader.is_caught_up(replica)).count(),
                staying.len(),
            )
        {
            return;
        }
        Branch::MovePromoted.reach();
        for new in joining {
            next.replica_mut(new.id).phase = Phase::Voting;
            if let Some(old) = new.replaces {
                next.replica_mut(old).phase = Phase::Leaving;
                if next.primary == old && new.kind == ReplicaKind::Data {
                    next.primary = new.id;
                }
            }
        }
    }

    /// Rebuilds, on the node where it is, a replica of a settled partition that will not run again.
    pub fn repair(&self, replace_after: Duration) -> Option<Partition> {
        let needs_rebuild = |replica: &&Replica| match self.failure(replica) {
            Some(Failure::Damaged) => true,
            // If the user named the directory, a new replica would get the same unusable one.
            Some(_) => {
                self.space.settings.storage.paths.is_none()
                    && (self.observe)(replica).down_for >= replace_after
            }
            None => self.is_suspended(replica),
        };
        let mut broken = self
            .partition
            .replicas
            .iter()
            .filter(|replica| (self.accepts)(replica.node))
            .filter(needs_rebuild);
        let old = broken.next()?;
        let mut next = self.partition.clone();
        next.replicas.push(Replica { pinned: old.pinned, ..old.successor(old.node) });
        Some(next)
    }
}
