//! What the groups of a node do at every heartbeat.
//!
//! This stands in for openraft's timer, which wakes every group 25 times a second. That only starts elections, so it
//! runs only while the leader is [silent](timing::SILENCE).

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Instant;

use openraft::Instant as _;
use tokio::time::{sleep, sleep_until};

use super::{Group, Role};
use crate::replication::messages::{Envelope, Pulse};
use crate::replication::raft::Metrics;
use crate::replication::record::{Position, Vote};
use crate::replication::replicator::Shared;
use crate::replication::{Lane, Service, Standing, timing};
use crate::{NodeId, ReplicaId};

/// Each runtime keeps the time of its own groups, so that one which is stuck vouches for none.
pub(in crate::replication) async fn keep_time(shared: Weak<Shared>, shard: usize) {
    loop {
        sleep(timing::until_next(timing::HEARTBEAT)).await;
        let Some(shared) = shared.upgrade() else { return };
        let (now, mut by_node) = (Instant::now(), HashMap::<NodeId, (Vec<_>, Vec<_>)>::new());
        let is_here = |group: &&Arc<Group>| shared.transport.threads().shard(group.id().get()) == shard;
        for group in shared.groups.read().values().filter(is_here) {
            for pulse in group.beat(now) {
                let (groups, pulses) =
                    by_node.entry(shared.transport.directory().host_of(pulse.to)).or_default();
                groups.push((Arc::downgrade(group), pulse.to));
                pulses.push(pulse);
            }
        }
        for (node, (groups, pulses)) in by_node {
            let call = shared.transport.send(node, Lane::Control, Service::Raft, &Envelope::Pulses(pulses));
            tokio::spawn(async move {
                let answers: Vec<Option<Standing>> =
                    call.reply_within(timing::LEASE).await.unwrap_or_default();
                for ((group, follower), answer) in groups.into_iter().zip(answers) {
                    if let Some((group, standing)) = group.upgrade().zip(answer) {
                        group.core.note_standing(follower, standing);
                        group.rest.taken(now);
                    }
                }
            });
        }
    }
}

/// Starts the first election after a silence. openraft's timer would take [longer](timing::VOTE_TIMEOUT).
async fn campaign_unless_heard(group: Weak<Group>, last_heard: Instant) {
    let delay = timing::LEASE + rand::random_range(timing::ELECTION_DELAY_MIN..timing::LEASE);
    sleep_until((last_heard + delay).into()).await;
    let Some(group) = group.upgrade() else { return };
    let is_silent = group.heard_from_leader.lock().is_some_and(|(at, _)| at == last_heard);
    let has_voted_since = group.core.log.vote().is_some_and(|vote| !vote.elected);
    // The followers of a resting group have a time of their own.
    let was_resting = group.core.promise.until().is_some_and(|until| until > last_heard + timing::SILENCE);
    if is_silent && !has_voted_since && !was_resting {
        // It fails only if the group has stopped.
        let _ = group.raft.trigger().elect(true).await;
    }
}

impl Group {
    /// Sends heartbeats, or gives the pulses to send instead.
    fn beat(self: &Arc<Self>, now: Instant) -> Vec<Pulse> {
        let leads = matches!(*self.role.borrow(), Role::Leader(_));
        let heard = self.heard_from_leader.lock().map(|(at, _)| at);
        let is_led = heard.is_some_and(|at| now < at + timing::SILENCE);
        self.watch_commits(leads, now);
        self.raft.runtime_config().tick(!leads && !is_led && self.core.promise.allows_campaign(now));
        if !leads {
            if let Some(heard) = heard.filter(|at| !is_led && now < *at + timing::SILENCE + timing::HEARTBEAT)
            {
                tokio::spawn(campaign_unless_heard(Arc::downgrade(self), heard));
            }
            return Vec::new();
        }
        let (followers, settled): (Vec<ReplicaId>, _) = self.metrics(|metrics| {
            let members = metrics.membership_config.nodes().map(|(id, _)| *id);
            (members.filter(|id| *id != self.id()).collect(), self.settled(metrics))
        });
        if followers.is_empty() {
            return Vec::new();
        }
        let settled = settled.filter(|_| self.core.all_answer_promptly(&followers));
        if self.rest.beat(settled, followers.len(), now)
            && let Some(last) = settled
        {
            return followers.into_iter().map(|to| Pulse { to, last }).collect();
        }
        // It waits while Raft is far behind with its requests. openraft does not allow it to be cancelled.
        if !self.is_beating.swap(true, Ordering::Relaxed) {
            let group = self.clone();
            tokio::spawn(async move {
                // It fails only if the group has stopped.
                let _ = group.raft.trigger().heartbeat().await;
                group.is_beating.store(false, Ordering::Relaxed);
            });
        }
        Vec::new()
    }

    /// The last record, if this member wrote it as the present leader, has applied it, and knows that all have it.
    fn settled(&self, metrics: &Metrics) -> Option<Position> {
        let ((leader, _), last) = (self.leadership(metrics)?, metrics.last_applied?);
        let all_have_it = metrics.replication.as_ref()?.values().all(|matched| *matched == Some(last));
        let is_last = metrics.last_log_index == Some(last.index);
        // If a hand-over's message is lost, only the leader's silence brings on an election.
        let is_settled = all_have_it && is_last && !self.core.lease.is_surrendered(leader);
        Some(Position::from(last)).filter(|last| is_settled && last.leader == leader)
    }

    /// Gives this member's standing if it follows the sender and lacks nothing.
    pub(in crate::replication) fn take_pulse(&self, pulse: &Pulse) -> Option<Standing> {
        let leader = pulse.last.leader;
        let follows = || {
            self.core.log.vote() == Some(Vote { leader, elected: true })
                && self.core.log.is_owned()
                && *self.core.applied.lock() == Some(pulse.last)
                && *self.role.borrow() == Role::Follower(Some(leader.replica))
        };
        self.core.promise.renew(pulse, follows).then(|| {
            *self.heard_from_leader.lock() = Some((Instant::now(), leader.replica));
            self.standing()
        })
    }

    /// Since when the followers of this member, if it leads, are bound by pulses.
    pub(super) fn vouched(&self, metrics: &Metrics) -> Option<Instant> {
        let vouched = self.rest.vouched(Vote::from(metrics.vote).leader);
        vouched.filter(|since| since.elapsed() < timing::LEASE)
    }

    /// Whether pulses alone keep this member in the lead.
    pub(super) fn is_resting(&self) -> bool {
        self.metrics(|metrics| {
            self.vouched(metrics).is_some()
                && metrics.last_quorum_acked.is_some_and(|sent| sent.elapsed() > timing::SILENCE)
        })
    }

    /// openraft appends nothing unless a majority has lately answered one of its own messages.
    pub(super) async fn end_rest(&self) {
        self.rest.end();
        if self.is_resting() {
            // If this fails, openraft refuses what follows.
            let _ = self.confirm().await;
        }
    }
}
