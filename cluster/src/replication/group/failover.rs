//! Replacing a leader that is gone, sooner than openraft's timers would.
//!
//! A leader renews its followers' [promises](crate::replication::member) at each tick, with a message that no disk can
//! delay. So a follower that misses them knows more than that a disk is slow:
//!
//! - When its promise ends, it dials the leader's node. If that is refused, the process has probably ended, and the follower
//!   drops the rest of its vote lease and campaigns.
//! - When its vote lease ends, it campaigns at once.
//!
//! Invariant: a refusal is a hint, never proof, since a firewall may refuse for a live node. Only the end of the
//! promise makes a vote safe.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use openraft::raft::TransferLeaderRequest;
use tokio::time::{sleep, sleep_until};

use super::Group;
use crate::NodeId;
use crate::coverage::Branch;
use crate::replication::record::{Leader, Vote};
use crate::replication::{Transport, timing};

/// The other voters' promises may end this much later.
const SKEW: Duration = Duration::from_millis(10);
/// The voters take turns at this interval, since only one with the longest log can win.
const TURN: Duration = Duration::from_millis(30);
/// After so many turns of its own, a voter leaves the election to the ordinary timers.
const TURNS_MAX: usize = 8;

/// What a follower knows of a leader that renews promises.
#[derive(Clone, Copy)]
pub(super) struct LeaderWatch {
    leader: Leader,
    /// When its last renewal came.
    renewed_at: Instant,
    /// The start of the last silence for which a campaign is scheduled.
    silence: Option<Instant>,
}

/// A promise that ends before the next tick, unless it is renewed.
pub(super) struct EndingPromise {
    group: Weak<Group>,
    pub leader: Leader,
    ends: Instant,
}

impl Group {
    pub(super) fn follows(&self, leader: Leader) -> bool {
        self.member.log.vote() == Some(Vote { leader, elected: true })
    }

    /// Renews the promise to `leader`, and says whether it did. Renewals alone keep no leader in office: they are refused
    /// once its Raft has been silent for a lease.
    pub(in crate::replication) fn accept_renewal(&self, leader: Leader, length: Duration) -> bool {
        let now = Instant::now();
        if self.follows(leader) {
            *self.leader_watch.lock() = Some(LeaderWatch { leader, renewed_at: now, silence: None });
        }
        let is_heard = self.heard_from_leader.lock().is_some_and(|(at, _)| now < at + timing::LEASE);
        let follows = || self.follows(leader) && self.member.log.is_owned();
        is_heard && self.member.vote_lease.promise(leader, length.min(timing::LEASE), follows)
    }

    /// When the last message of any kind came from `leader`, if this member follows it and has had a renewal from it.
    fn last_message(&self, leader: Leader) -> Option<Instant> {
        let watch = self.leader_watch.lock().filter(|watch| watch.leader == leader)?;
        let heard = self.heard_from_leader.lock().map(|(at, _)| at);
        heard.max(Some(watch.renewed_at)).filter(|_| self.follows(leader))
    }

    /// A follower's part of a tick.
    pub(super) fn watch_leader(self: &Arc<Self>, now: Instant) -> Option<EndingPromise> {
        let leader = self.leader_watch.lock().as_ref()?.leader;
        let last_message = self.last_message(leader)?;
        let lease_ends = last_message + timing::LEASE;
        let next_tick = now + timing::HEARTBEAT;
        let is_new = |watch: &mut LeaderWatch| watch.silence.replace(last_message) != Some(last_message);
        if lease_ends < next_tick && self.leader_watch.lock().as_mut().is_some_and(is_new) {
            tokio::spawn(campaign(Arc::downgrade(self), leader, last_message, lease_ends));
        }
        let ends =
            self.member.vote_lease.promised_until().filter(|ends| *ends < next_tick && now < lease_ends)?;
        Some(EndingPromise { group: Arc::downgrade(self), leader, ends })
    }

    /// How many voters come before this one in a campaign against `leader`, and how many take part. Copies come before
    /// witnesses.
    fn turn(&self, leader: Leader) -> Option<(u32, u32)> {
        let mut candidates = self.metrics(|metrics| {
            let membership = metrics.membership_config.membership();
            let voters = membership.voter_ids().filter(|voter| *voter != leader.replica);
            Vec::from_iter(voters.map(|voter| (membership.get_node(&voter).map(|member| member.kind), voter)))
        });
        candidates.sort_unstable();
        let before = candidates.iter().position(|(_, voter)| *voter == self.id())?;
        Some((before as u32, candidates.len() as u32))
    }

    /// Ends the vote lease of `leader`, unless its promise has been renewed.
    async fn give_up(self: Arc<Self>, leader: Leader) {
        let Some(last_message) = self.last_message(leader) else { return };
        if !self.member.vote_lease.cut_short(leader) {
            return;
        }
        Branch::LeaderGivenUp.reach();
        // Naming the leader as its own successor only turns openraft's vote lease off. If it named this member, the
        // election would override the other voters' promises.
        let request = TransferLeaderRequest::new(Vote { leader, elected: true }.into(), leader.replica, None);
        if self.raft.handle_transfer_leader(request).await.is_ok() {
            tokio::spawn(campaign(Arc::downgrade(&self), leader, last_message, Instant::now()));
        }
    }
}

/// Gives up the leaders on `node` whose promises do end, if nothing listens on that node.
pub(super) async fn dial_if_silent(
    transport: Arc<Transport>,
    node: NodeId,
    mut promises: Vec<EndingPromise>,
) {
    promises.sort_by_key(|promise| promise.ends);
    let mut is_gone = false;
    for EndingPromise { group, leader, ends } in promises {
        sleep_until(ends.into()).await;
        let has_ended = |group: &Arc<Group>| group.member.vote_lease.promised_until() == Some(ends);
        if group.upgrade().as_ref().is_some_and(has_ended) {
            is_gone = is_gone || transport.finds_nobody(node, timing::HEARTBEAT).await;
            let Some(group) = group.upgrade().filter(|_| is_gone) else { return };
            tokio::spawn(group.give_up(leader));
        }
    }
}

/// Asks for pre-votes in this member's turns after `from`, while `leader` stays silent and no vote is cast.
async fn campaign(group: Weak<Group>, leader: Leader, last_message: Instant, from: Instant) -> Option<()> {
    let (from, (before, candidates)) =
        group.upgrade().and_then(|group| Some((from.max(group.abstains_until), group.turn(leader)?)))?;
    sleep_until(from.into()).await;
    sleep(SKEW + TURN * before).await;
    for _ in 0..TURNS_MAX {
        let silent = group.upgrade().filter(|group| group.last_message(leader) == Some(last_message))?;
        silent.raft.trigger().elect(true).await.ok()?;
        drop(silent);
        sleep(TURN * candidates).await;
    }
    None
}
