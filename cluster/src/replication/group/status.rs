//! What a member reports about itself and, if it leads, about its followers.
//!
//! Followers send a [`FollowerStatus`] with each acknowledgement. That is how the leader learns of backpressure,
//! and of followers that should not succeed it.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};
use tiergrid_api::Problem;

use super::Group;
use crate::replication::record::AppliedState;
use crate::replication::{FollowerStatus, Position, ReplicaKind, Tenant, timing};
use crate::{LogIndex, ReplicaId, Term};

/// A follower at most this many records behind the commit index counts as caught up.
const LAG_MAX: u64 = 32;

/// A member's view of its group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupStatus {
    /// Its term.
    pub term: Term,
    /// The leader, if this member leads with a majority behind it or has recently heard from one.
    pub leader: Option<ReplicaId>,
    /// Whether it leads an idle group, and sends only coalesced heartbeats.
    pub quiescent: bool,
    /// The end of its log.
    pub last: Option<Position>,
    /// The record before the start of its log.
    pub purged: Option<LogIndex>,
    /// The last record that it applied.
    pub applied: Option<LogIndex>,
    /// The last record that it has both applied and stored.
    pub held: Option<LogIndex>,
    /// The size of its log.
    pub log_bytes: u64,
    /// How many snapshots it has installed since it started.
    pub snapshots_installed: u64,
    /// The sets of voters in force by its log.
    pub voters: Vec<BTreeSet<ReplicaId>>,
    /// The other members, if it leads.
    pub followers: Vec<FollowerProgress>,
}

/// What a leader knows of another member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FollowerProgress {
    /// The member.
    pub id: ReplicaId,
    /// Whether it keeps data or is a witness.
    pub kind: ReplicaKind,
    /// Whether it has a vote.
    pub voter: bool,
    /// The last record that it is known to have stored.
    pub matched: Option<LogIndex>,
    /// Whether it has replied recently.
    pub responsive: bool,
    /// Whether it is responsive and has nearly all committed records.
    pub caught_up: bool,
    /// Whether it is about to stop, or has stalled.
    pub retiring: bool,
    /// How much of a snapshot it has been sent, while it is getting one.
    pub snapshot_bytes: Option<u64>,
}

impl FollowerProgress {
    /// Whether it keeps data, and so could serve.
    pub fn has_data(&self) -> bool {
        self.kind == ReplicaKind::Data
    }
}

impl Group {
    /// This member's view of the group.
    pub fn status(&self) -> GroupStatus {
        GroupStatus {
            term: Term(self.metrics(|metrics| metrics.current_term)),
            leader: self.leader(),
            quiescent: self.is_quiescent(),
            last: self.member.log.last(),
            purged: self.purged(),
            applied: self.applied(),
            held: self.member.log.held(),
            log_bytes: self.member.log.bytes(),
            snapshots_installed: self.member.snapshots_installed.load(Ordering::Relaxed),
            voters: self.metrics(|metrics| metrics.membership_config.get_joint_config().clone()),
            followers: self.followers(),
        }
    }

    /// Whose group it is: a space's, or the metadata's.
    pub fn tenant(&self) -> Tenant {
        self.member.threads.files.tenant()
    }

    /// Whether this member keeps data or is a witness.
    pub fn kind(&self) -> ReplicaKind {
        self.member.kind
    }

    /// The last record that this member has applied.
    pub fn applied_position(&self) -> Option<Position> {
        *self.member.applied.lock()
    }

    /// The record before the start of its log.
    pub fn purged(&self) -> Option<LogIndex> {
        self.member.log.purged().map(|purged| purged.index)
    }

    /// The last applied record that its state machine would have after a crash. This blocks.
    pub fn durable_position(&self) -> io::Result<Option<Position>> {
        Ok(AppliedState::read(self.member.machine.durable_applied_state()?)?.applied)
    }

    /// The other members, if this one leads.
    pub fn followers(&self) -> Vec<FollowerProgress> {
        self.metrics(|metrics| {
            let committed = metrics.cluster_committed.map_or(0, |id| id.index);
            let membership = metrics.membership_config.membership();
            let membership_index = metrics.membership_config.log_id().map(|id| LogIndex(id.index));
            let follower_statuses = self.member.follower_statuses.lock();
            let pins = self.member.pins.lock();
            let others = metrics.replication.iter().flatten().filter(|(id, _)| **id != self.id());
            let follower = |(id, matched): (&ReplicaId, &Option<_>)| {
                let matched = matched.map(|matched| Position::from(matched).index);
                let follower_status =
                    follower_statuses.get(id).filter(|(at, _)| at.elapsed() < timing::SILENCE);
                let voter = membership.voter_ids().any(|voter| voter == *id);
                // A learner must also have the record that added it: a witness may have purged everything before
                // that.
                let is_past_its_entry = voter || matched >= membership_index;
                FollowerProgress {
                    id: *id,
                    kind: membership.get_node(id).map(|member| member.kind).unwrap_or_default(),
                    voter,
                    matched,
                    responsive: follower_status.is_some(),
                    caught_up: follower_status.is_some()
                        && is_past_its_entry
                        && matched.is_some_and(|matched| matched.0 + LAG_MAX >= committed),
                    retiring: follower_status.is_some_and(|(_, follower_status)| follower_status.retiring),
                    snapshot_bytes: pins
                        .get(id)
                        .filter(|pin| matched < Some(pin.from))
                        .map(|pin| pin.sent_bytes),
                }
            };
            others.map(follower).collect()
        })
    }

    /// Tells the leader from now on that this member is about to stop, and must not be made its successor.
    pub fn retire(&self) {
        self.follower_status.lock().retiring = true;
    }

    /// Sets or clears backpressure: a reason why the leader should accept no writes that add data.
    pub fn set_shortage(&self, shortage: Option<Problem>) {
        self.follower_status.lock().shortage = shortage;
    }

    pub(super) fn follower_status(&self) -> FollowerStatus {
        let FollowerStatus { retiring, shortage } = self.follower_status.lock().clone();
        FollowerStatus {
            retiring: retiring || self.is_stalled(),
            shortage: shortage.or_else(|| self.member.machine.shortage()),
        }
    }

    /// The backpressure that any follower has recently reported.
    pub fn follower_shortage(&self) -> Option<Problem> {
        let follower_statuses = self.member.follower_statuses.lock();
        follower_statuses.values().find_map(|(at, follower_status)| {
            follower_status.shortage.clone().filter(|_| at.elapsed() < timing::LEASE)
        })
    }
}
