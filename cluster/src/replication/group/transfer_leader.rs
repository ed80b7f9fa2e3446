//! Transferring the leadership to a follower, with as short a pause as possible.
//!
//! A new leader serves only once it has applied everything before its election. So the old one goes on serving
//! until its successor has not only stored the log, but applied it too.
//!
//! Invariant: the leader revokes its lease before it asks its successor to campaign. `member/lease.rs` says why.

use std::io;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::Group;
use crate::coverage::Branch;
use crate::replication::messages::Message;
use crate::replication::{ConnectionClass, timing};
use crate::{LogIndex, ReplicaId, version};

/// A successor is ready if it catches up with the leader's applied index within this time.
const APPLY_WAIT: Duration = Duration::from_millis(30);
/// Attempts less than this far apart count as one wait for a successor.
const ATTEMPT_GAP_MAX: Duration = Duration::from_secs(5);

/// How long a leader waits for a successor that applies slowly, before it accepts a longer pause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferUrgency {
    /// The leader can go on serving meanwhile.
    Planned,
    /// The leader is about to stop, or cannot serve.
    Urgent,
}

impl TransferUrgency {
    fn wait_max(self) -> Duration {
        match self {
            Self::Planned => Duration::from_secs(60),
            Self::Urgent => Duration::from_secs(2),
        }
    }
}

/// Why this member became the leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ElectionCause {
    /// It is the group's first leader.
    First,
    /// The previous leader transferred the leadership to it.
    LeaderTransfer,
    /// The previous leader, named here, fell silent.
    LeaderSilent(ReplicaId),
    /// It has heard of no leader since it started.
    Restart,
}

/// When the attempts to transfer to a successor that was not ready began, and when the last was made.
#[derive(Clone, Copy)]
pub(super) struct Attempts {
    first: Instant,
    last: Instant,
}

impl Group {
    /// The followers that could become the leader at once, those with the longest log first.
    pub fn successors(&self) -> Vec<ReplicaId> {
        let mut followers = self.followers();
        followers.retain(|f| f.voter && f.caught_up && !f.retiring && f.has_data());
        followers.sort_by_key(|follower| std::cmp::Reverse(follower.matched));
        followers.into_iter().map(|follower| follower.id).collect()
    }

    /// Starts to transfer the leadership to one of the [successors](Self::successors). If it returns false, try
    /// again.
    ///
    /// A transfer cannot be called off, so this first makes sure that the successor is answering right now.
    pub async fn transfer_leader(&self, to: ReplicaId, urgency: TransferUrgency) -> bool {
        let Some((leader, _)) = self.metrics(|metrics| self.leadership(metrics)) else { return false };
        let asked = Instant::now();
        let applied = self.applied();
        if !self.successors().contains(&to) || self.member.lease.is_revoked(leader) {
            return false;
        }
        // A stalled leader cannot finish a read index. It serves nobody, so there is no pause to keep short either.
        let is_stalled = self.is_stalled();
        if is_stalled {
            Branch::StalledLeaderTransfer.reach();
            self.quiescence.end();
        } else if self.read_index().await.is_err() {
            return false;
        }
        let acknowledgements = &self.member.acknowledgements;
        let answered = acknowledgements.until(|| acknowledgements.has_acknowledged(to, asked));
        timeout(timing::LEASE, answered).await.is_ok()
            && (is_stalled || self.is_ready_to_lead(to, applied, urgency).await)
            && self.metrics(|metrics| self.leadership(metrics)).is_some_and(|(now, _)| now == leader)
            && self.successors().contains(&to)
            && self.member.lease.revoke(leader)
            && self.raft.trigger().transfer_leader(to).await.is_ok()
    }

    async fn is_ready_to_lead(
        &self,
        to: ReplicaId,
        applied: Option<LogIndex>,
        urgency: TransferUrgency,
    ) -> bool {
        let directory = self.member.resources.transport.directory();
        let Some(index) = applied.filter(|_| directory.knows(directory.host_of(to), version::V2)) else {
            return true;
        };
        let reply =
            self.member.call(to, ConnectionClass::Control, Message::AwaitApplied(index), timing::LEASE).await;
        let Ok(is_ready) = reply else { return false };
        let now = Instant::now();
        let mut attempts = self.transfer_attempts.lock();
        let recent = attempts.take().filter(|attempts| now < attempts.last + ATTEMPT_GAP_MAX);
        let first = recent.map_or(now, |attempts| attempts.first);
        if is_ready || now >= first + urgency.wait_max() {
            return true;
        }
        *attempts = Some(Attempts { first, last: now });
        false
    }

    /// Answers [`Message::AwaitApplied`].
    pub(super) async fn await_applied(&self, index: LogIndex) -> io::Result<bool> {
        Ok(self.raft.wait(Some(APPLY_WAIT)).applied_index_at_least(Some(index.0), "").await.is_ok())
    }

    /// Why this member, which has just been elected, became the leader.
    pub fn election_cause(&self) -> ElectionCause {
        if self.transfer_received_at.lock().is_some_and(|at| at.elapsed() < 2 * timing::LEASE) {
            return ElectionCause::LeaderTransfer;
        }
        match *self.heard_from_leader.lock() {
            Some((_, leader)) => ElectionCause::LeaderSilent(leader),
            None if self.has_run_before => ElectionCause::Restart,
            None => ElectionCause::First,
        }
    }
}
