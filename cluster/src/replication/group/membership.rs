//! Bringing a group's membership to the one that the metadata asks for.
//!
//! Invariants:
//!
//! - One change is under way at a time, a leader never removes itself, and a group never goes back to a membership of an
//!   older revision.
//! - New voters that include a witness take over only if each committed record is on two of them. A witness that is
//!   behind skips what its leader has purged, and still counts toward a majority. So Raft's own rule is not enough.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use openraft::raft::Precondition;
use openraft::{ChangeMembers, LogIdOptionExt};
use tiergrid_api::planted::planted;
use tokio::sync::RwLockWriteGuard;
use tokio::time::timeout;
use tracing::debug;

use super::{Group, TransferUrgency};
use crate::coverage::Branch;
use crate::replication::raft::{LogId, Metrics};
use crate::replication::record::{Member, Membership};
use crate::replication::{ReplicaKind, timing};
use crate::{LogIndex, ReplicaId, Revision};

/// After proposals were held back in vain, they flow for this long.
const HOLD_PAUSE: Duration = Duration::from_secs(4);

/// Who should belong to a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DesiredMembership {
    /// Orders the memberships of a group, so that a leader with old metadata cannot undo a change.
    pub revision: Revision,
    /// The voters and the learners.
    pub members: BTreeMap<ReplicaId, ReplicaKind>,
    /// The members that vote.
    pub voters: BTreeSet<ReplicaId>,
}

impl DesiredMembership {
    pub(super) fn membership(&self) -> Membership {
        let members =
            self.members.iter().map(|(id, kind)| (*id, Member { kind: *kind, revision: self.revision }));
        Membership { voters: vec![self.voters.clone()], members: members.collect() }
    }

    /// The voters that must have the whole log before these take over from `current`. With no witness, none must.
    ///
    /// If the witness stays, and at most one of three or four voters goes, then the new copies are enough: a record
    /// that the witness may skip was committed without it, and so is on the other copies.
    pub fn awaited_copies(&self, current: &BTreeSet<ReplicaId>) -> BTreeSet<ReplicaId> {
        let (witnesses, copies): (BTreeSet<ReplicaId>, BTreeSet<ReplicaId>) =
            self.voters.iter().partition(|voter| self.members.get(voter) == Some(&ReplicaKind::Witness));
        let goes_one_at_most = current.difference(&self.voters).count() <= 1;
        if witnesses.is_empty() || self.voters == *current {
            BTreeSet::new()
        } else if witnesses.is_subset(current) && current.len() <= 4 && goes_one_at_most {
            &copies - current
        } else {
            copies
        }
    }

    /// Returns the copies that `leader` must wait for before it proposes this in place of `current`. If it could wait for
    /// ever, this first becomes a step that needs no wait.
    fn prepare(&mut self, current: &Membership, leader: ReplicaId) -> BTreeSet<ReplicaId> {
        if current.voters.contains(&self.voters) || planted("swap-before-copy") {
            return BTreeSet::new();
        }
        let mut awaited =
            BTreeSet::from_iter(current.voters.iter().flat_map(|voters| self.awaited_copies(voters)));
        awaited.remove(&leader);
        // After a swap that the coordinator took back too late, the old copy is no member, and gets no log until it is.
        let lacks_member = awaited.iter().any(|copy| !current.members.contains_key(copy));
        // The coordinator can take back no swap while an earlier one is half done.
        let is_half_done = current.voters.len() > 1 && !awaited.is_empty();
        let kept = current.voters.iter().rfind(|voters| voters.contains(&leader));
        let Some(kept) = kept.filter(|_| lacks_member || is_half_done) else { return awaited };
        Branch::CopyReadmitted.reach_if(lacks_member);
        self.voters.clone_from(kept);
        self.members.extend(kept.iter().filter_map(|id| Some((*id, current.members.get(id)?.kind))));
        BTreeSet::new()
    }

    fn is(&self, membership: &Membership) -> bool {
        membership.voters == std::slice::from_ref(&self.voters)
            && membership.members.keys().eq(self.members.keys())
    }
}

impl Group {
    /// The revision of the newest [`DesiredMembership`] in this member's log.
    fn revision(metrics: &Metrics) -> Revision {
        metrics.membership_config.nodes().map(|(_, member)| member.revision).max().unwrap_or_default()
    }

    /// The group's membership, unless a change to it is not yet committed.
    fn committed_membership(&self) -> Option<(Membership, Revision)> {
        self.metrics(|metrics| {
            let settled = metrics.membership_config == metrics.committed_membership_config;
            settled.then(|| (metrics.membership_config.membership().into(), Self::revision(metrics)))
        })
    }

    /// The voters of the last membership that this member knows to be committed. During a change these are the old
    /// voters.
    pub fn committed_voters(&self) -> BTreeSet<ReplicaId> {
        let old = |metrics: &Metrics| metrics.committed_membership_config.get_joint_config().first().cloned();
        self.metrics(old).unwrap_or_default()
    }

    /// The members that keep data, including learners, and the applied index as of which that list holds.
    pub fn data_members(&self) -> (Vec<ReplicaId>, Option<LogIndex>) {
        self.metrics(|metrics| {
            let members =
                metrics.membership_config.nodes().filter(|(_, member)| member.kind == ReplicaKind::Data);
            (members.map(|(id, _)| *id).collect(), metrics.last_applied.map(|id| LogIndex(id.index)))
        })
    }

    /// Whether the group has committed this membership.
    pub fn has_membership(&self, desired: &DesiredMembership) -> bool {
        self.committed_membership().is_some_and(|(membership, _)| desired.is(&membership))
    }

    /// If this member leads, takes the group one step toward `desired`. Call it until [`Self::has_membership`].
    ///
    /// A leader that is to be removed first adds the new voters, and then transfers the leadership to one of them.
    /// It returns that successor.
    pub async fn reconcile_membership(&self, desired: &DesiredMembership) -> Option<ReplicaId> {
        let (current, revision) = self.committed_membership()?;
        if desired.is(&current) || revision > desired.revision || self.leader() != Some(self.id()) {
            return None;
        }
        Branch::JointMembershipResumed.reach_if(current.voters.len() > 1);
        let mut step = desired.clone();
        if !desired.voters.contains(&self.id()) {
            if let Some(successor) = self.successors().into_iter().find(|id| desired.voters.contains(id)) {
                return self.transfer_leader(successor, TransferUrgency::Planned).await.then_some(successor);
            }
            step.voters.insert(self.id());
            step.members.insert(self.id(), self.member.kind);
            if step.is(&current) {
                return None;
            }
        }
        let awaited = step.prepare(&current, self.id());
        let votes = |id: &ReplicaId| current.voters.iter().any(|voters| voters.contains(id));
        let removed =
            current.members.keys().copied().filter(|id| !step.members.contains_key(id) && !votes(id));
        let changes = ChangeMembers::Batch(vec![
            ChangeMembers::RemoveNodes(removed.collect()),
            ChangeMembers::SetNodes(step.membership().members),
            ChangeMembers::ReplaceAllVoters(step.voters.clone()),
        ]);
        self.unquiesce().await;
        let (held, precondition) = if awaited.is_empty() {
            (None, None)
        } else {
            let (held, last_log_id) = self.await_copies(&awaited).await?;
            (Some(held), Some(Precondition::LastLogId { last_log_id }))
        };
        let before = self.metrics(|metrics| metrics.membership_config.clone());
        let release = async {
            let _ = self.raft.wait(None).metrics(|metrics| metrics.membership_config != before, "").await;
            drop(held);
            std::future::pending::<Infallible>().await
        };
        Branch::MembershipProposed.reach();
        let outcome = tokio::select! {
            outcome = timeout(5 * timing::LEASE, self.raft.change_membership_if(changes, false, precondition)) => outcome,
            never = release => match never {},
        };
        match outcome {
            Ok(Ok(_)) => self.member.follower_statuses.lock().retain(|id, _| step.members.contains_key(id)),
            Ok(Err(error)) => debug!(replica = %self.id(), %error, "membership not changed"),
            Err(_) => debug!(replica = %self.id(), "membership change not committed yet"),
        }
        None
    }

    /// Holds proposals back, and waits until the copies have the whole log. Returns the hold
    /// and the log's end. That takes a round trip, since it does not try unless they have nearly all of it.
    async fn await_copies(
        &self,
        copies: &BTreeSet<ReplicaId>,
    ) -> Option<(RwLockWriteGuard<'_, ()>, Option<LogId>)> {
        let followers = self.followers();
        let is_near = |copy: &ReplicaId| followers.iter().any(|it| it.id == *copy && it.caught_up);
        if !copies.iter().all(is_near)
            || self.hold_expired_at.lock().is_some_and(|at| at.elapsed() < HOLD_PAUSE)
        {
            return None;
        }
        let held = self.proposals.write().await;
        Branch::ProposalsHeld.reach();
        let last = self.raft.with_raft_state(|state| state.log_ids.last().copied()).await.ok()?;
        let have_it = |metrics: &Metrics| {
            let matched = |copy| metrics.replication.as_ref()?.get(copy)?.index();
            copies.iter().all(|copy| matched(copy) >= last.index())
        };
        if self.raft.wait(Some(timing::LEASE)).metrics(have_it, "").await.is_err() {
            *self.hold_expired_at.lock() = Some(Instant::now());
            return None;
        }
        Some((held, last))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter is a replica, and `W` is a witness.
    fn ids(letters: &str) -> BTreeSet<ReplicaId> {
        letters.bytes().map(|letter| u64::from(letter).into()).collect()
    }

    fn desired(members: &str, voters: &str) -> DesiredMembership {
        let kind = |id| if ids("W").contains(&id) { ReplicaKind::Witness } else { ReplicaKind::Data };
        let members = ids(members).into_iter().map(|id| (id, kind(id))).collect();
        DesiredMembership { members, voters: ids(voters), ..DesiredMembership::default() }
    }

    #[test]
    fn a_leader_waits_only_for_a_member_and_only_under_one_set_of_voters() {
        // The group's members and voters, and then what A proposes on the way to ACW and whom it waits for.
        for (members, voters, proposed, awaited) in [
            ("ABCW", "ABW", ("ACW", "ACW"), "C"),
            ("ABW", "ABW", ("ABCW", "ABW"), ""),
            ("ABCW", "ABW ACW", ("ACW", "ACW"), ""),
            ("ABCW", "ABW ABCW", ("ABCW", "ABCW"), ""),
            ("ABCDW", "ABW BDW", ("ABCW", "ABW"), ""),
        ] {
            let current = Membership {
                voters: voters.split(' ').map(ids).collect(),
                ..desired(members, "").membership()
            };
            let mut step = desired("ACW", "ACW");
            assert_eq!(step.prepare(&current, u64::from(b'A').into()), ids(awaited), "{voters}");
            assert_eq!(step, desired(proposed.0, proposed.1), "{voters}");
        }
    }
}
