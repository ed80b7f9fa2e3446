//! One member of one Raft group.

mod inbound;
mod membership;
mod pacing;
mod quiescence;
mod read_index;
mod registry;
mod retention;
mod snapshot;
mod stall;
mod start;
mod status;
mod tick;
mod transfer_leader;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use bytes::Bytes;
use openraft::async_runtime::watch::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use parking_lot::Mutex;
use tiergrid_api::planted::planted;
use tokio::sync::{mpsc, oneshot, watch};

pub use self::membership::DesiredMembership;
pub(super) use self::registry::Registry;
pub use self::stall::Stall;
pub use self::start::GroupOptions;
pub use self::status::{FollowerProgress, GroupStatus};
pub(super) use self::tick::run_ticker;
pub use self::transfer_leader::{ElectionCause, TransferUrgency};
use super::member::MemberState;
use super::raft::{Command, LeaderId, Metrics, Raft};
use super::record::{Leader, Vote};
use super::{Answer, FollowerStatus, timing};
use crate::{LogIndex, ReplicaId, Term};

/// What a member does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// It was elected in this term.
    Leader(Term),
    /// It follows this leader, if it knows of one.
    Follower(Option<ReplicaId>),
    /// It has stopped, for this reason, and must be started anew.
    Stopped(String),
}

/// This member does not lead, or cannot show that it still does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this replica does not lead its group")]
pub struct NotLeader;

/// A proposal that gave no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProposeError {
    /// It never entered the log.
    #[error("this replica does not lead its group")]
    Refused,
    /// It entered the log, and a later leader may commit it.
    #[error("this replica lost the lead before the command was committed")]
    Unknown,
}

/// A handle on this node's member of a group.
pub struct Group {
    member: Arc<MemberState>,
    registry: Arc<Registry>,
    raft: Raft,
    role: watch::Receiver<Role>,
    read_index_requests: mpsc::Sender<oneshot::Sender<Result<(), NotLeader>>>,
    /// Until then this member may be bound by a lease that it granted before its restart.
    abstains_until: Instant,
    /// Whether it had voted before it started.
    has_run_before: bool,
    heard_from_leader: Mutex<Option<(Instant, ReplicaId)>>,
    /// When a leader last handed over to this member.
    transfer_received_at: Mutex<Option<Instant>>,
    transfer_attempts: Mutex<Option<transfer_leader::Attempts>>,
    commit_wait: stall::CommitWait,
    pacing: Mutex<pacing::ApplyPacing>,
    quiescence: quiescence::Quiescence,
    /// Whether a request for heartbeats is on its way to Raft.
    is_heartbeat_requested: AtomicBool,
    follower_status: Mutex<FollowerStatus>,
    incoming: tokio::sync::Mutex<Option<snapshot::Incoming>>,
    retention: retention::State,
}

impl Group {
    /// This member.
    pub fn id(&self) -> ReplicaId {
        self.member.id
    }

    /// This member's role, now and as it changes.
    pub fn role(&self) -> watch::Receiver<Role> {
        self.role.clone()
    }

    fn metrics<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        read(&self.raft.metrics().borrow_watched())
    }

    /// This member's leadership, and until when a majority has promised to elect no other.
    fn leadership(&self, metrics: &Metrics) -> Option<(Leader, Option<Instant>)> {
        let vote = Vote::from(metrics.vote);
        let current = vote.elected && vote.leader.term.0 == metrics.current_term;
        if !(metrics.state.is_leader() && current && vote.leader.replica == self.id()) {
            return None;
        }
        let alone = metrics.membership_config.voter_ids().all(|voter| voter == self.id());
        let now = Instant::now();
        let leads_until = if alone {
            Some(now + timing::HEARTBEAT)
        } else {
            let acknowledged = self.acknowledged(vote.leader, metrics, now);
            acknowledged.max(self.quiescence.acknowledged(vote.leader)).map(|sent| sent + timing::LEASE)
        };
        Some((vote.leader, leads_until.filter(|_| self.member.log.is_owned())))
    }

    /// When the newest message left that a majority has acknowledged.
    fn acknowledged(&self, leader: Leader, metrics: &Metrics, now: Instant) -> Option<Instant> {
        self.member.acknowledgements.of_majority(leader, metrics.membership_config.get_joint_config(), now)
    }

    /// Whether a proposal would enter the log with a majority to store it. On a slow link that is so for longer than
    /// the member [holds its lease](Self::holds_lease).
    pub fn can_propose(&self) -> bool {
        self.holds_lease()
            || self.metrics(|metrics| self.leadership(metrics)).is_some_and(|(leader, leads_until)| {
                leads_until.is_some_and(|until| Instant::now() < until)
                    && !self.member.lease.is_revoked(leader)
            })
    }

    /// The leader, if this member leads with a majority behind it or has lately heard from one.
    pub fn leader(&self) -> Option<ReplicaId> {
        match self.metrics(|metrics| self.leadership(metrics)) {
            Some((_, leads_until)) => {
                leads_until.is_some_and(|until| Instant::now() < until).then_some(self.id())
            }
            None => {
                self.heard_from_leader.lock().filter(|(at, _)| at.elapsed() < timing::LEASE).map(|(_, id)| id)
            }
        }
    }

    /// Whether the machine's state may be read now as linearizable. This is cheap, and never waits.
    pub fn holds_lease(&self) -> bool {
        let now = Instant::now();
        let ignores_lease =
            || planted("read-from-deposed-primary") && matches!(*self.role.borrow(), Role::Leader(_));
        if self.member.lease.is_held(now) || ignores_lease() {
            return true;
        }
        if let Some((leader, Some(leads_until))) = self.metrics(|metrics| self.leadership(metrics)) {
            self.member.lease.extend(leader, leads_until - timing::LEASE_MARGIN);
        }
        self.member.lease.is_held(now)
    }

    /// Replicates a command as the leader of `term`. Returns once a majority has stored it and this member
    /// has applied it; a dropped call may still commit.
    pub async fn propose(&self, term: Term, command: Bytes) -> Result<Answer, ProposeError> {
        self.unquiesce().await;
        let (responder, outcome) = ProgressResponder::complete_only();
        let leader = LeaderId::from(Leader { term, replica: self.id() });
        let write = self.raft.write(Command(command)).responder(responder).with_leader(leader);
        write.await.map_err(|_| ProposeError::Refused)?;
        match outcome.await {
            Ok(Ok(written)) => written.data.ok_or(ProposeError::Unknown),
            Ok(Err(ClientWriteError::ForwardToLeader(_))) => Err(ProposeError::Refused),
            _ => Err(ProposeError::Unknown),
        }
    }

    /// The last record that this member has applied.
    pub fn applied(&self) -> Option<LogIndex> {
        self.member.applied.lock().map(|applied| applied.index)
    }

    /// Whether this member's part of the redo log was found to be damaged.
    pub fn is_log_damaged(&self) -> bool {
        self.member.log.is_damaged()
    }

    /// Stops this member. Once this returns, it changes its machine no more.
    pub async fn stop(&self) {
        self.registry.groups.write().remove(&self.id());
        // From here on it answers no vote, but it must not serve reads by a lease that it cannot defend.
        self.member.lease.voted(Vote { leader: Leader::default(), elected: false });
        let _ = self.raft.shutdown().await;
        let incoming = self.incoming.lock().await.take();
        let member = self.member.clone();
        let end = move || {
            member.end_changes();
            drop(incoming);
        };
        self.member.threads().files.run(end).await;
    }
}
