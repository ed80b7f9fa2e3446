//! This node's member of one Raft group.
//!
//! This file has the calls on a request's path: [`Group::propose`] and [`Group::holds_lease`]. Each submodule adds
//! one concern to [`Group`].
//!
//! Invariants:
//!
//! - A proposal enters the log only in the term that its caller named.
//! - Reads without a round trip are allowed only under the leader lease. `member/lease.rs` says why that is safe.
//! - All of a group's tasks run on one single-threaded runtime, and none blocks it.

mod failover;
mod inbound;
mod membership;
mod pacing;
mod quiescence;
mod read_index;
mod registry;
mod renewal;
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
use super::{FollowerStatus, timing};
use crate::coverage::Branch;
use crate::{LogIndex, ReplicaId, Term};

/// A member's role in its group.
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

/// Why a proposal is not known to be committed.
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
    /// A change of membership locks this to keep the log from growing.
    proposals: tokio::sync::RwLock<()>,
    /// When it last did so in vain.
    hold_expired_at: Mutex<Option<Instant>>,
    /// Until then this member does not vote, since it may have granted a vote lease before its restart.
    abstains_until: Instant,
    /// Whether it had voted before it started.
    has_run_before: bool,
    /// When this member last accepted a message from a leader, and from which.
    heard_from_leader: Mutex<Option<(Instant, ReplicaId)>>,
    leader_watch: Mutex<Option<failover::LeaderWatch>>,
    /// When a leader last asked this member to succeed it.
    transfer_received_at: Mutex<Option<Instant>>,
    transfer_attempts: Mutex<Option<transfer_leader::Attempts>>,
    commit_wait: stall::CommitWait,
    pacing: Mutex<pacing::ApplyPacing>,
    quiescence: quiescence::Quiescence,
    /// Whether a request for heartbeats is on its way to Raft.
    is_heartbeat_requested: AtomicBool,
    /// What this member reports to its leader.
    follower_status: Mutex<FollowerStatus>,
    /// The snapshot that is being received.
    incoming: tokio::sync::Mutex<Option<snapshot::Incoming>>,
    retention: retention::State,
}

impl Group {
    /// This member's id.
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

    /// If this member leads: its leadership, and when a majority's vote leases end. That time is
    /// `None` if no majority has given any, or if another node may own this replica's storage.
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

    /// When the newest message that a majority has acknowledged was sent.
    fn acknowledged(&self, leader: Leader, metrics: &Metrics, now: Instant) -> Option<Instant> {
        self.member.acknowledgements.of_majority(leader, metrics.membership_config.get_joint_config(), now)
    }

    /// Whether this member leads and is in touch with a majority, so that a proposal is likely to commit. On a slow
    /// link this can be true while the member does not [hold its lease](Self::holds_lease).
    pub fn can_propose(&self) -> bool {
        self.holds_lease()
            || self.metrics(|metrics| self.leadership(metrics)).is_some_and(|(leader, leads_until)| {
                leads_until.is_some_and(|until| Instant::now() < until)
                    && !self.member.lease.is_revoked(leader)
            })
    }

    /// The leader, if this member leads with a majority behind it or has recently heard from one.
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

    /// Whether a read of the state machine is linearizable right now. This is cheap, and never waits.
    pub fn holds_lease(&self) -> bool {
        let now = Instant::now();
        let ignores_lease =
            || planted("read-from-deposed-primary") && matches!(*self.role.borrow(), Role::Leader(_));
        if self.member.lease.is_held(now) || ignores_lease() {
            return true;
        }
        let promised = self.metrics(|metrics| {
            let (leader, leads_until) = self.leadership(metrics)?;
            let voters = metrics.membership_config.get_joint_config();
            // Renewals never make the lease longer than the vote leases would.
            let limit = leads_until? - (timing::LEASE - timing::usable(timing::LEASE));
            Some((leader, limit.min(self.member.promises.of_majority(leader, voters, limit)?)))
        });
        if let Some((leader, until)) = promised {
            self.member.lease.extend(leader, now, until);
        }
        self.member.lease.is_held(now)
    }

    /// Replicates a command as the leader of `term`. Returns its index once a majority has stored it and this
    /// member has applied it; a dropped call may still commit. The result is in the state machine's
    /// [`ReplyTable`](super::ReplyTable).
    pub async fn propose(&self, term: Term, command: Bytes) -> Result<LogIndex, ProposeError> {
        self.unquiesce().await;
        let admitted = self.proposals.read().await;
        let (responder, outcome) = ProgressResponder::complete_only();
        let leader = LeaderId::from(Leader { term, replica: self.id() });
        let write = self.raft.write(Command(command)).responder(responder).with_leader(leader);
        write.await.map_err(|_| ProposeError::Refused)?;
        drop(admitted);
        match outcome.await {
            Ok(Ok(written)) => Ok(LogIndex(written.log_id.index)),
            Ok(Err(ClientWriteError::ForwardToLeader(_))) => Err(ProposeError::Refused),
            _ => {
                Branch::ProposalInDoubt.reach();
                Err(ProposeError::Unknown)
            }
        }
    }

    /// The last record that this member has applied.
    pub fn applied(&self) -> Option<LogIndex> {
        self.member.applied.lock().map(|applied| applied.index)
    }

    /// Whether this member's part of the redo log was found to be corrupt. openraft passes on only the text of an
    /// error, so [`Role::Stopped`] cannot say.
    pub fn is_log_damaged(&self) -> bool {
        self.member.log.is_damaged()
    }

    /// Stops this member. Once this returns, its state machine no longer changes.
    pub async fn stop(&self) {
        self.registry.groups.write().remove(&self.id());
        // A stopped member hears of no election, so it must give up its lease now.
        self.member.lease.voted(Vote { leader: Leader::default(), elected: false });
        let _ = self.raft.shutdown().await;
        let incoming = self.incoming.lock().await.take();
        let member = self.member.clone();
        let end = move || {
            member.end_changes();
            drop(incoming);
        };
        self.member.threads.files.run(end).await;
    }
}
