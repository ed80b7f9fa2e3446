//! One member of one Raft group.

mod acknowledgements;
mod beat;
mod core;
mod hand_over;
mod inbound;
mod lease;
mod membership;
mod pacing;
mod rest;
mod retention;
mod snapshot;
mod stall;
mod start;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bytes::Bytes;
use openraft::async_runtime::watch::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_api::Problem;
use tiergrid_api::planted::planted;
use tokio::sync::{mpsc, oneshot, watch};

pub(super) use self::beat::keep_time;
pub(crate) use self::core::{Core, decode_reply};
pub use self::hand_over::{Accession, Urgency};
pub use self::membership::Shape;
pub use self::stall::Stall;
pub use self::start::GroupOptions;
use super::raft::{Command, LeaderId, Metrics, Raft};
use super::record::{Leader, Vote};
use super::{Answer, Position, ReplicaKind, Standing, timing};
use crate::{LogIndex, ReplicaId, Revision, Term};

/// A follower this few records behind the commit index counts as caught up.
const LAG_MAX: u64 = 32;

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

/// A member's view of its group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupStatus {
    /// Its term.
    pub term: Term,
    /// The leader, if this member leads with a majority behind it or has lately heard from one.
    pub leader: Option<ReplicaId>,
    /// Whether it leads an idle group, which takes no heartbeats of its own.
    pub resting: bool,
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
    pub followers: Vec<Follower>,
}

/// What a leader knows of another member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Follower {
    /// The member.
    pub id: ReplicaId,
    /// What it keeps.
    pub kind: ReplicaKind,
    /// Whether it has a vote.
    pub voter: bool,
    /// The last record that it is known to have stored.
    pub matched: Option<LogIndex>,
    /// Whether it has lately answered.
    pub answers: bool,
    /// Whether it answers and has nearly all that is committed.
    pub caught_up: bool,
    /// Whether it is about to stop, or has stalled.
    pub retiring: bool,
    /// How much of a snapshot it has been sent, while it is getting one.
    pub snapshot_bytes: Option<u64>,
}

impl Follower {
    /// Whether it keeps data, and so could serve.
    pub fn has_data(&self) -> bool {
        self.kind == ReplicaKind::Data
    }
}

/// A handle on this node's member of a group.
pub struct Group {
    core: Arc<Core>,
    raft: Raft,
    role: watch::Receiver<Role>,
    confirmations: mpsc::Sender<oneshot::Sender<Result<(), NotLeader>>>,
    /// Until then this member may be bound by a lease that it granted before its restart.
    abstains_until: Instant,
    /// Whether it had voted before it started.
    has_run_before: bool,
    heard_from_leader: Mutex<Option<(Instant, ReplicaId)>>,
    /// When a leader last handed over to this member.
    asked_to_lead: Mutex<Option<Instant>>,
    hand_over_attempts: Mutex<Option<hand_over::Attempts>>,
    commit_wait: stall::CommitWait,
    pacing: Mutex<pacing::Pacing>,
    rest: rest::Rest,
    /// Whether a request for heartbeats is on its way to Raft.
    is_beating: AtomicBool,
    standing: Mutex<Standing>,
    incoming: tokio::sync::Mutex<Option<snapshot::Incoming>>,
    retention: retention::State,
}

impl Group {
    /// This member.
    pub fn id(&self) -> ReplicaId {
        self.core.id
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
        let promised = if alone {
            Some(now + timing::HEARTBEAT)
        } else {
            let acknowledged = self.acknowledged(vote.leader, metrics, now);
            acknowledged.max(self.rest.vouched(vote.leader)).map(|sent| sent + timing::LEASE)
        };
        Some((vote.leader, promised.filter(|_| self.core.log.is_owned())))
    }

    /// When the newest message left that a majority has acknowledged.
    fn acknowledged(&self, leader: Leader, metrics: &Metrics, now: Instant) -> Option<Instant> {
        self.core.acknowledgements.of_majority(leader, metrics.membership_config.get_joint_config(), now)
    }

    /// Whether a proposal would enter the log with a majority to store it. On a slow link that is so for longer than
    /// the member [holds its lease](Self::holds_lease).
    pub fn can_propose(&self) -> bool {
        self.holds_lease()
            || self.metrics(|metrics| self.leadership(metrics)).is_some_and(|(leader, promised)| {
                promised.is_some_and(|until| Instant::now() < until)
                    && !self.core.lease.is_surrendered(leader)
            })
    }

    /// The leader, if this member leads with a majority behind it or has lately heard from one.
    pub fn leader(&self) -> Option<ReplicaId> {
        match self.metrics(|metrics| self.leadership(metrics)) {
            Some((_, promised)) => promised.is_some_and(|until| Instant::now() < until).then_some(self.id()),
            None => {
                self.heard_from_leader.lock().filter(|(at, _)| at.elapsed() < timing::LEASE).map(|(_, id)| id)
            }
        }
    }

    /// Whether the machine's state may be read now as linearizable. This is cheap, and never waits.
    pub fn holds_lease(&self) -> bool {
        let now = Instant::now();
        let is_deluded =
            || planted("read-from-deposed-primary") && matches!(*self.role.borrow(), Role::Leader(_));
        if self.core.lease.is_held(now) || is_deluded() {
            return true;
        }
        if let Some((leader, Some(promised))) = self.metrics(|metrics| self.leadership(metrics)) {
            self.core.lease.extend(leader, promised - timing::LEASE_MARGIN);
        }
        self.core.lease.is_held(now)
    }

    /// Returns once a majority has confirmed, after this call, that this member leads, and the machine has
    /// everything that was committed before it. It trusts no clock. Concurrent calls share one round.
    pub async fn confirm(&self) -> Result<(), NotLeader> {
        self.rest.end();
        let (sender, confirmed) = oneshot::channel();
        self.confirmations.send(sender).await.map_err(|_| NotLeader)?;
        confirmed.await.unwrap_or(Err(NotLeader))
    }

    /// Replicates a command as the leader of `term`. Returns once a majority has stored it and this member
    /// has applied it; a dropped call may still commit.
    pub async fn propose(&self, term: Term, command: Bytes) -> Result<Answer, ProposeError> {
        self.end_rest().await;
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

    /// The other members, if this one leads.
    pub fn followers(&self) -> Vec<Follower> {
        self.metrics(|metrics| {
            let committed = metrics.cluster_committed.map_or(0, |id| id.index);
            let membership = metrics.membership_config.membership();
            let shaped_at = metrics.membership_config.log_id().map(|id| LogIndex(id.index));
            let standings = self.core.standings.lock();
            let pins = self.core.pins.lock();
            let others = metrics.replication.iter().flatten().filter(|(id, _)| **id != self.id());
            let follower = |(id, matched): (&ReplicaId, &Option<_>)| {
                let matched = matched.map(|matched| Position::from(matched).index);
                let standing = standings.get(id).filter(|(at, _)| at.elapsed() < timing::SILENCE);
                let voter = membership.voter_ids().any(|voter| voter == *id);
                // A witness may have purged whatever came before it heard of a learner.
                let is_past_its_entry = voter || matched >= shaped_at;
                Follower {
                    id: *id,
                    kind: membership.get_node(id).map(|member| member.kind).unwrap_or_default(),
                    voter,
                    matched,
                    answers: standing.is_some(),
                    caught_up: standing.is_some()
                        && is_past_its_entry
                        && matched.is_some_and(|matched| matched.0 + LAG_MAX >= committed),
                    retiring: standing.is_some_and(|(_, standing)| standing.retiring),
                    snapshot_bytes: pins
                        .get(id)
                        .filter(|pin| matched < Some(pin.from))
                        .map(|pin| pin.sent_bytes),
                }
            };
            others.map(follower).collect()
        })
    }

    /// From now on this member asks not to be handed the lead, since it is about to stop.
    pub fn retire(&self) {
        self.standing.lock().retiring = true;
    }

    /// Says why this member's leader should take no more data, or that it may again.
    pub fn set_shortage(&self, shortage: Option<Problem>) {
        self.standing.lock().shortage = shortage;
    }

    fn standing(&self) -> Standing {
        let Standing { retiring, shortage } = self.standing.lock().clone();
        Standing {
            retiring: retiring || self.is_stalled(),
            shortage: shortage.or_else(|| self.core.machine.shortage()),
        }
    }

    /// A shortage that a follower has lately reported.
    pub fn follower_shortage(&self) -> Option<Problem> {
        let standings = self.core.standings.lock();
        standings
            .values()
            .find_map(|(at, standing)| standing.shortage.clone().filter(|_| at.elapsed() < timing::LEASE))
    }

    /// The revision of the newest [`Shape`] that this member knows the group to have taken.
    fn revision(metrics: &Metrics) -> Revision {
        metrics.membership_config.nodes().map(|(_, member)| member.revision).max().unwrap_or_default()
    }

    /// The last record that this member has applied.
    pub fn applied(&self) -> Option<LogIndex> {
        self.core.applied.lock().map(|applied| applied.index)
    }

    /// This member's view of the group.
    pub fn status(&self) -> GroupStatus {
        GroupStatus {
            term: Term(self.metrics(|metrics| metrics.current_term)),
            leader: self.leader(),
            resting: self.is_resting(),
            last: self.core.log.last(),
            purged: self.core.log.purged().map(|purged| purged.index),
            applied: self.applied(),
            held: self.core.log.held(),
            log_bytes: self.core.log.bytes(),
            snapshots_installed: self.core.snapshots_installed.load(Ordering::Relaxed),
            voters: self.metrics(|metrics| metrics.membership_config.get_joint_config().clone()),
            followers: self.followers(),
        }
    }

    /// Whether this member's part of the redo log was found to be damaged.
    pub fn is_log_damaged(&self) -> bool {
        self.core.log.is_damaged()
    }

    /// Stops this member. Once this returns, it changes its machine no more.
    pub async fn stop(&self) {
        self.core.shared.groups.write().remove(&self.id());
        // From here on it answers no vote, but it must not serve reads by a lease that it cannot defend.
        self.core.lease.voted(Vote { leader: Leader::default(), elected: false });
        let _ = self.raft.shutdown().await;
        let incoming = self.incoming.lock().await.take();
        let core = self.core.clone();
        let end = move || {
            core.end_changes();
            drop(incoming);
        };
        self.core.threads().files.run(end).await;
    }
}
