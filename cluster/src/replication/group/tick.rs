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
use tokio::time::sleep_until;

use super::failover::{EndingPromise, dial_if_silent};
use super::renewal::Renewer;
use super::{Group, Registry, Role};
use crate::coverage::Branch;
use crate::replication::messages::{CoalescedHeartbeat, Envelope, Renewal};
use crate::replication::raft::Metrics;
use crate::replication::record::{Leader, Position, Vote};
use crate::replication::{ConnectionClass, FollowerStatus, Service, Transport, timing};
use crate::{NodeId, ReplicaId};

/// What the groups of one runtime have for each other node at a tick.
#[derive(Default)]
struct Due {
    heartbeats: HashMap<NodeId, Vec<(Weak<Group>, CoalescedHeartbeat)>>,
    renewals: HashMap<NodeId, Vec<(Weak<Group>, Renewal)>>,
    ending_promises: HashMap<NodeId, Vec<EndingPromise>>,
}

/// Ticks the groups of one runtime, and sends their coalesced heartbeats and renewals in one packet per node. Each
/// runtime has its own ticker, so that the groups of a runtime that is stuck send none and lose their leadership.
pub(in crate::replication) async fn run_ticker(registry: Weak<Registry>, shard: usize) {
    let mut renewer = Renewer::default();
    loop {
        let planned = Instant::now() + timing::until_next(timing::HEARTBEAT);
        sleep_until(planned.into()).await;
        let Some(registry) = registry.upgrade() else { return };
        let transport = &registry.resources.transport;
        let now = Instant::now();
        let mut due = Due::default();
        let is_here = |group: &&Arc<Group>| transport.threads().shard(group.id().get()) == shard;
        registry.groups.read().values().filter(is_here).for_each(|group| group.tick(now, &mut due));
        for (node, heartbeats) in due.heartbeats {
            send_heartbeats(transport, node, heartbeats, now);
        }
        renewer.send(transport, now.saturating_duration_since(planned), due.renewals);
        for (node, promises) in due.ending_promises {
            tokio::spawn(dial_if_silent(transport.clone(), node, promises));
        }
    }
}

fn send_heartbeats(
    transport: &Transport,
    node: NodeId,
    due: Vec<(Weak<Group>, CoalescedHeartbeat)>,
    began: Instant,
) {
    let envelope = Envelope::CoalescedHeartbeats(due.iter().map(|(_, heartbeat)| *heartbeat).collect());
    let call = transport.send(node, ConnectionClass::Control, Service::Raft, &envelope);
    tokio::spawn(async move {
        let statuses: Vec<Option<FollowerStatus>> =
            call.reply_within(timing::LEASE).await.unwrap_or_default();
        for ((group, CoalescedHeartbeat { to, last }), status) in due.into_iter().zip(statuses) {
            if let Some((group, follower_status)) = group.upgrade().zip(status) {
                group.member.note_follower_status(to, follower_status);
                group.member.note_accepted(to, last.leader, began);
                group.quiescence.note_accepted(began);
            }
        }
    });
}

/// Starts the first election after the leader's Raft falls silent, though its node may still answer. openraft's timer
/// would take [longer](timing::VOTE_TIMEOUT).
async fn campaign_unless_heard(group: Weak<Group>, last_heard: Instant) {
    let delay = timing::LEASE + rand::random_range(timing::ELECTION_DELAY_MIN..timing::LEASE);
    sleep_until((last_heard + delay).into()).await;
    let Some(group) = group.upgrade() else { return };
    let is_silent = group.heard_from_leader.lock().is_some_and(|(at, _)| at == last_heard);
    let has_voted_since = group.member.log.vote().is_some_and(|vote| !vote.elected);
    // In a quiescent group, the vote lease decides when to campaign.
    let was_quiescent =
        group.member.vote_lease.coalesced_until().is_some_and(|until| until > last_heard + timing::SILENCE);
    if is_silent && !has_voted_since && !was_quiescent {
        // It fails only if the group has stopped.
        let _ = group.raft.trigger().elect(true).await;
    }
}

impl Group {
    /// One tick. A leader renews its promises, and asks openraft for heartbeats or, if its group is quiescent, adds
    /// coalesced ones to `due` instead.
    fn tick(self: &Arc<Self>, now: Instant, due: &mut Due) {
        let host_of = |replica| self.member.resources.transport.directory().host_of(replica);
        let term = if let Role::Leader(term) = *self.role.borrow() { Some(term) } else { None };
        let leads = term.is_some();
        let heard = self.heard_from_leader.lock().map(|(at, _)| at);
        let has_live_leader = heard.is_some_and(|at| now < at + timing::SILENCE);
        self.watch_commits(leads, now);
        // openraft takes no tick while it waits for the log, and they would pile up.
        let can_take_ticks = self.member.log.busy_for() < timing::STALL || planted("tick-while-stalled");
        let may_campaign = !leads && !has_live_leader && self.member.vote_lease.allows_campaign(now);
        self.raft.runtime_config().tick(may_campaign && can_take_ticks);
        let Some(leader) = term.map(|term| Leader { term, replica: self.id() }) else {
            if let Some(promise) = self.watch_leader(now) {
                due.ending_promises.entry(host_of(promise.leader.replica)).or_default().push(promise);
            }
            if let Some(heard) =
                heard.filter(|at| !has_live_leader && now < *at + timing::SILENCE + timing::HEARTBEAT)
            {
                tokio::spawn(campaign_unless_heard(Arc::downgrade(self), heard));
            }
            return;
        };
        let (followers, fully_replicated): (Vec<ReplicaId>, _) = self.metrics(|metrics| {
            let members = metrics.membership_config.nodes().map(|(id, _)| *id);
            (members.filter(|id| *id != self.id()).collect(), self.fully_replicated(metrics))
        });
        if followers.is_empty() {
            return;
        }
        if !self.member.lease.is_revoked(leader) {
            for to in followers.iter().copied().filter(|follower| self.member.knows_promises(*follower)) {
                due.renewals
                    .entry(host_of(to))
                    .or_default()
                    .push((Arc::downgrade(self), Renewal { to, leader }));
            }
        }
        let fully_replicated = fully_replicated.filter(|_| self.member.all_reply_promptly(&followers));
        if self.quiescence.tick(fully_replicated, followers.len(), now)
            && let Some(last) = fully_replicated
        {
            Branch::Quiescent.reach();
            for to in followers {
                let heartbeat = CoalescedHeartbeat { to, last };
                due.heartbeats.entry(host_of(to)).or_default().push((Arc::downgrade(self), heartbeat));
            }
            return;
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
            self.follows(leader)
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
