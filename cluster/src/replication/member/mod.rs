//! The state of one member that its [`Group`](super::Group) shares with its openraft adapters.
//!
//! Invariants:
//!
//! - `durable` never goes back, except that installing a snapshot replaces it.
//! - After [`MemberState::end_changes`] returns, the state machine is never changed through this member again.

mod acknowledgements;
mod lease;
mod snapshot_sender;
mod vote_lease;

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tiergrid_api::codec;
use tiergrid_api::planted::planted;

use self::acknowledgements::Acknowledgements;
use self::lease::LeaderLease;
pub(crate) use self::snapshot_sender::SNAPSHOT_STEP_TIMEOUT;
use self::snapshot_sender::{LogPin, SnapshotFailures};
use self::vote_lease::VoteLease;
use crate::replication::log::GroupLog;
use crate::replication::messages::{AppendOutcome, Envelope, Message};
use crate::replication::record::{AppliedState, Leader, Position};
use crate::replication::resources::Resources;
use crate::replication::transport::PendingCall;
use crate::replication::{
    CallError, ConnectionClass, FollowerStatus, ReplicaKind, Service, StateMachine, Threads, timing,
};
use crate::{ReplicaId, version};

pub(crate) struct MemberState {
    pub id: ReplicaId,
    pub kind: ReplicaKind,
    pub resources: Arc<Resources>,
    /// The node's threads, with this group as their tenant.
    pub threads: Threads,
    pub log: Arc<GroupLog>,
    pub machine: Arc<dyn StateMachine>,
    pub lease: LeaderLease,
    /// When the newest message that each follower has acknowledged was sent.
    pub acknowledgements: Acknowledgements,
    /// Until when each follower's promise may be relied on.
    pub promises: Acknowledgements,
    pub vote_lease: VoteLease,
    /// When the apply that is under way began.
    pub applying_since: Mutex<Option<Instant>>,
    /// The followers whose last heartbeat was not answered promptly.
    slow_followers: Mutex<HashSet<ReplicaId>>,
    /// The followers to which the last snapshot could not be sent.
    pub snapshot_failures: Mutex<HashMap<ReplicaId, SnapshotFailures>>,
    /// Whether the group has stopped. The lock is held while the state machine changes.
    stopped: Mutex<bool>,
    /// The applied state that the state machine would have after a crash, as last read.
    pub durable: Mutex<AppliedState>,
    /// The last applied record.
    pub applied: Mutex<Option<Position>>,
    pub snapshots_installed: AtomicU64,
    /// Each follower's latest status, and when it arrived.
    pub follower_statuses: Mutex<HashMap<ReplicaId, (Instant, FollowerStatus)>>,
    /// The followers that are getting, or just got, a snapshot.
    pub pins: Mutex<HashMap<ReplicaId, LogPin>>,
}

impl MemberState {
    /// Also returns the state machine's applied state.
    pub async fn new(
        id: ReplicaId,
        kind: ReplicaKind,
        resources: Arc<Resources>,
        threads: Threads,
        log: Arc<GroupLog>,
        machine: Arc<dyn StateMachine>,
    ) -> io::Result<(Arc<Self>, AppliedState)> {
        let member = Arc::new(Self {
            id,
            kind,
            resources,
            threads,
            log,
            machine: machine.clone(),
            lease: LeaderLease::default(),
            acknowledgements: Acknowledgements::default(),
            promises: Acknowledgements::default(),
            vote_lease: VoteLease::default(),
            applying_since: Mutex::default(),
            slow_followers: Mutex::default(),
            snapshot_failures: Mutex::default(),
            stopped: Mutex::default(),
            durable: Mutex::default(),
            applied: Mutex::default(),
            snapshots_installed: AtomicU64::new(0),
            follower_statuses: Mutex::default(),
            pins: Mutex::default(),
        });
        let applied_state =
            AppliedState::read(member.threads.read.run(move || machine.applied_state()).await?)?;
        if let Some(applied) = applied_state.applied {
            member.note_applied(applied);
        }
        member.refresh_durable().await?;
        Ok((member, applied_state))
    }

    /// Changes the state machine, unless the group has stopped. openraft's worker outlives a shutdown, and must not
    /// apply records that the next group on this state machine is about to apply too.
    pub fn change<T>(&self, change: impl FnOnce(&dyn StateMachine) -> io::Result<T>) -> io::Result<T> {
        let stopped = self.stopped.lock();
        if *stopped { Err(io::Error::other("the group has stopped")) } else { change(&*self.machine) }
    }

    /// Waits for a change that is under way, and allows no other.
    pub fn end_changes(&self) {
        *self.stopped.lock() = true;
    }

    pub fn note_applied(&self, applied: Position) {
        *self.applied.lock() = Some(applied);
        self.lease.applied(applied.leader);
        self.log.applied(applied.index);
    }

    pub fn note_installed(&self, applied_state: &AppliedState) {
        if let Some(applied) = applied_state.applied {
            self.note_applied(applied);
        }
        *self.durable.lock() = applied_state.clone();
        self.snapshots_installed.fetch_add(1, Ordering::Relaxed);
        crate::statistics::CHECKPOINTS_INSTALLED.add(1);
    }

    pub fn note_follower_status(&self, follower: ReplicaId, follower_status: FollowerStatus) {
        self.follower_statuses.lock().insert(follower, (Instant::now(), follower_status));
    }

    /// Records a follower's reply to an append that this member sent as `leader`, at `sent` or later.
    pub fn note_reply(
        &self,
        follower: ReplicaId,
        leader: Leader,
        sent: Instant,
        outcome: &AppendOutcome,
        follower_status: FollowerStatus,
    ) {
        self.note_follower_status(follower, follower_status);
        if !matches!(outcome, AppendOutcome::Superseded(_)) {
            self.note_accepted(follower, leader, sent);
            self.acknowledgements.note(leader, follower, sent);
        }
    }

    /// Records the promise that comes with accepting an append or a heartbeat.
    pub fn note_accepted(&self, follower: ReplicaId, leader: Leader, sent: Instant) {
        let may_cut_short = self.knows_promises(follower) && !planted("rely-on-whole-vote-lease");
        self.note_promise(
            follower,
            leader,
            sent,
            if may_cut_short { timing::PROMISE } else { timing::LEASE },
        );
    }

    /// Records a promise of this length, given in reply to a message that was sent at `sent` or later.
    pub fn note_promise(&self, follower: ReplicaId, leader: Leader, sent: Instant, length: Duration) {
        self.promises.note(leader, follower, sent + timing::usable(length));
    }

    /// Whether a follower's build takes renewals. An earlier one keeps the whole of every vote lease.
    pub fn knows_promises(&self, follower: ReplicaId) -> bool {
        let directory = self.resources.transport.directory();
        directory.knows(directory.host_of(follower), version::V2)
    }

    pub fn note_round_trip(&self, follower: ReplicaId, took: Duration) {
        let mut slow = self.slow_followers.lock();
        if took > timing::PROMPT_REPLY {
            slow.insert(follower)
        } else {
            slow.remove(&follower)
        };
    }

    /// Whether a message to these followers can be expected to be answered before the next heartbeat.
    pub fn all_reply_promptly(&self, followers: &[ReplicaId]) -> bool {
        let follower_statuses = self.follower_statuses.lock();
        let slow = self.slow_followers.lock();
        let answers = |id| follower_statuses.get(id).is_some_and(|(at, _)| at.elapsed() < timing::SILENCE);
        followers.iter().all(|id| answers(id) && !slow.contains(id))
    }

    /// Asks the state machine for its last durable record. A replica with a volatile log never restarts, so for it
    /// everything applied counts as durable.
    pub async fn refresh_durable(&self) -> io::Result<Option<Position>> {
        let machine = self.machine.clone();
        let volatile = self.log.is_volatile();
        let read = move || if volatile { machine.applied_state() } else { machine.durable_applied_state() };
        let applied_state = AppliedState::read(self.threads.read.run(read).await?)?;
        let mut durable = self.durable.lock();
        if applied_state.applied > durable.applied {
            *durable = applied_state;
        }
        Ok(durable.applied)
    }

    pub fn send(&self, to: ReplicaId, class: ConnectionClass, message: Message) -> PendingCall {
        let transport = &self.resources.transport;
        transport.send(transport.directory().host_of(to), class, Service::Raft, &Envelope::One(to, message))
    }

    pub async fn call<R: DeserializeOwned>(
        &self,
        to: ReplicaId,
        class: ConnectionClass,
        message: Message,
        timeout: Duration,
    ) -> io::Result<R> {
        decode_reply(tokio::time::timeout(timeout, self.send(to, class, message)).await?)
    }
}

/// Decodes the reply to a [`Message`].
pub(crate) fn decode_reply<R: DeserializeOwned>(reply: Result<Bytes, CallError>) -> io::Result<R> {
    codec::decode::<Result<R, String>>(&reply.map_err(io::Error::other)?)?.map_err(io::Error::other)
}
