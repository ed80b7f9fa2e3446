//! The timer that drives all groups: heartbeats on a leader, the election timeout on a follower.
//!
//! It replaces openraft's timer, which wakes every group 25 times a second. That timer is only needed to start
//! elections, so it is turned on only while the leader is [silent](timing::SILENCE). All groups tick at the same
//! moments, and so share wake-ups and packets.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Instant;

use openraft::Instant as _;
use tiergrid_api::planted::planted;
use tokio::time::{sleep, sleep_until};

use super::{Group, Registry, Role};
use crate::coverage::Branch;
use crate::replication::messages::{CoalescedHeartbeat, Envelope};
use crate::replication::raft::Metrics;
use crate::replication::record::{Position, Vote};
use crate::replication::{ConnectionClass, FollowerStatus, Service, timing};
use crate::{NodeId, ReplicaId};

/// Ticks the groups of one runtime, and sends their coalesced heartbeats in one message per node. Each runtime has
/// its own ticker, so that the groups of a runtime that is stuck send no heartbeats and lose their leadership.
pub(in crate::replication) async fn run_ticker(registry: Weak<Registry>, shard: usize) {
    loop {
        sleep(timing::until_next(timing::HEARTBEAT)).await;
        let Some(registry) = registry.upgrade() else { return };
        let now = Instant::now();
        let mut by_node = HashMap::<NodeId, (Vec<_>, Vec<_>)>::new();
        let is_here =
            |group: &&Arc<Group>| registry.resources.transport.threads().shard(group.id().get()) == shard;
        for group in registry.groups.read().values().filter(is_here) {
            for heartbeat in group.tick(now) {
                let (groups, heartbeats) = by_node
                    .entry(registry.resources.transport.directory().host_of(heartbeat.to))
                    .or_default();
                groups.push((Arc::downgrade(group), heartbeat.to));
                heartbeats.push(heartbeat);
            }
        }
        for (node, (groups, heartbeats)) in by_node {
            let call = registry.resources.transport.send(
                node,
                ConnectionClass::Control,
                Service::Raft,
                &Envelope::CoalescedHeartbeats(heartbeats),
            );
            tokio::spawn(async move {
                let statuses: Vec<Option<FollowerStatus>> =
                    call.reply_within(timing::LEASE).await.unwrap_or_default();
                for ((group, follower), status) in groups.into_iter().zip(statuses) {
                    if let Some((group, follower_status)) = group.upgrade().zip(status) {
                        group.member.note_follower_status(follower, follower_status);
                        group.quiescence.note_accepted(now);
                    }
                }
            });
        }
    }
}

/// Starts the first election after the leader falls silent. openraft's timer would take
/// [longer](timing::VOTE_TIMEOUT).
async fn campaign_unless_heard(group: Weak<Group>, last_heard: Instant) {
    let delay = timing::LEASE + rand::random_range(timing::ELECTION_DELAY_MIN..timing::LEASE);
    sleep_until((last_heard + delay).into()).await;
    let Some(group) = group.upgrade() else { return };
    let is_silent = group.heard_from_leader.lock().is_some_and(|(at, _)| at == last_heard);
    let has_voted_since = group.member.log.vote().is_some_and(|vote| !vote.elected);
    // In a quiescent group, the vote lease decides when to campaign.
    let was_quiescent =
        group.member.vote_lease.until().is_some_and(|until| until > last_heard + timing::SILENCE);
    if is_silent && !has_voted_since && !was_quiescent {
        // It fails only if the group has stopped.
        let _ = group.raft.trigger().elect(true).await;
    }
}

impl Group {
    /// One tick. A leader asks openraft for heartbeats or, if its group is quiescent, returns the coalesced
    /// heartbeats to send instead.
    fn tick(self: &Arc<Self>, now: Instant) -> Vec<CoalescedHeartbeat> {
        let leads = matches!(*self.role.borrow(), Role::Leader(_));
        let heard = self.heard_from_leader.lock().map(|(at, _)| at);
        let has_live_leader = heard.is_some_and(|at| now < at + timing::SILENCE);
        self.watch_commits(leads, now);
        // openraft takes no tick while it waits for the log, and they would pile up.
        let can_take_ticks = self.member.log.busy_for() < timing::STALL || planted("tick-while-stalled");
        let may_campaign = !leads && !has_live_leader && self.member.vote_lease.allows_campaign(now);
        self.raft.runtime_config().tick(may_campaign && can_take_ticks);
        if !leads {
            if let Some(heard) =
                heard.filter(|at| !has_live_leader && now < *at + timing::SILENCE + timing::HEARTBEAT)
            {
                tokio::spawn(campaign_unless_heard(Arc::downgrade(self), heard));
            }
            return Vec::new();
        }
        let (followers, fully_replicated): (Vec<ReplicaId>, _) = self.metrics(|metrics| {
            let members = metrics.membership_config.nodes().map(|(id, _)| *id);
            (members.filter(|id| *id != self.id()).collect(), self.fully_replicated(metrics))
        });
        if followers.is_empty() {
            return Vec::new();
        }
        let fully_replicated = fully_replicated.filter(|_| self.member.all_reply_promptly(&followers));
        if self.quiescence.tick(fully_replicated, followers.len(), now)
            && let Some(last) = fully_replicated
        {
            Branch::Quiescent.reach();
            return followers.into_iter().map(|to| CoalescedHeartbeat { to, last }).collect();
        }
        // The request waits while openraft is overloaded, and cannot be cancelled. So only one is made at a time.
        if !self.is_heartbeat_requested.swap(true, Ordering::Relaxed) {
            let group = self.clone();
            tokio::spawn(async move {
                // It fails only if the group has stopped.
                let _ = group.raft.trigger().heartbeat().await;
                group.is_heartbeat_requested.store(false, Ordering::Relaxed);
            });
        }
        Vec::new()
    }

    /// The last record, if this member wrote it as the present leader, has applied it, and knows that every
    /// follower has it. Only then may the group become quiescent.
    fn fully_replicated(&self, metrics: &Metrics) -> Option<Position> {
        let ((leader, _), last) = (self.leadership(metrics)?, metrics.last_applied?);
        let all_have_it = metrics.replication.as_ref()?.values().all(|matched| *matched == Some(last));
        let is_last = metrics.last_log_index == Some(last.index);
        // A leader that has begun a transfer must not keep renewing vote leases: if its request was lost, only its
        // silence brings on an election.
        let is_fully_replicated = all_have_it && is_last && !self.member.lease.is_revoked(leader);
        Some(Position::from(last)).filter(|last| is_fully_replicated && last.leader == leader)
    }

    /// Renews the vote lease and returns this member's status, if it follows the sender and has applied the whole
    /// log.
    pub(in crate::replication) fn accept_coalesced_heartbeat(
        &self,
        heartbeat: &CoalescedHeartbeat,
    ) -> Option<FollowerStatus> {
        let leader = heartbeat.last.leader;
        let follows = || {
            self.member.log.vote() == Some(Vote { leader, elected: true })
                && self.member.log.is_owned()
                && *self.member.applied.lock() == Some(heartbeat.last)
                && *self.role.borrow() == Role::Follower(Some(leader.replica))
        };
        self.member.vote_lease.renew(heartbeat, follows).then(|| {
            *self.heard_from_leader.lock() = Some((Instant::now(), leader.replica));
            self.follower_status()
        })
    }

    /// When this leader sent the last round of coalesced heartbeats that every follower accepted, if the vote
    /// leases from that round still run.
    pub(super) fn coalesced_acknowledged(&self, metrics: &Metrics) -> Option<Instant> {
        let acknowledged = self.quiescence.acknowledged(Vote::from(metrics.vote).leader);
        acknowledged.filter(|since| since.elapsed() < timing::LEASE)
    }

    /// Whether only coalesced heartbeats are keeping this member the leader.
    pub(super) fn is_quiescent(&self) -> bool {
        self.metrics(|metrics| {
            self.coalesced_acknowledged(metrics).is_some()
                && metrics.last_quorum_acked.is_some_and(|sent| sent.elapsed() > timing::SILENCE)
        })
    }

    /// Ends quiescence before a write. openraft appends nothing unless a majority has recently answered one of its
    /// own messages, so this waits for a round of ordinary heartbeats if need be.
    pub(super) async fn unquiesce(&self) {
        self.quiescence.end();
        if self.is_quiescent() {
            // If this fails, openraft refuses what follows.
            let _ = self.read_index().await;
        }
    }
}
