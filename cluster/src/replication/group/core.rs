//! What a group's handle shares with its openraft adapters.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tiergrid_api::codec;

use super::acknowledgements::Acknowledgements;
use super::lease::Lease;
use super::rest::Promise;
use crate::replication::log::GroupLog;
use crate::replication::messages::{AppendOutcome, Envelope, Message};
use crate::replication::record::{Leader, Mark, Position};
use crate::replication::replicator::Shared;
use crate::replication::transport::Call;
use crate::replication::{CallError, Lane, Machine, ReplicaKind, Service, Standing, Threads, timing};
use crate::{LogIndex, ReplicaId};

pub(crate) struct Core {
    pub id: ReplicaId,
    pub kind: ReplicaKind,
    pub shared: Arc<Shared>,
    /// The node's, for this group's tenant.
    threads: Threads,
    pub log: Arc<GroupLog>,
    pub machine: Arc<dyn Machine>,
    pub lease: Lease,
    pub acknowledgements: Acknowledgements,
    pub promise: Promise,
    pub applying_since: Mutex<Option<Instant>>,
    /// The followers whose last heartbeat was not answered promptly.
    slow_followers: Mutex<HashSet<ReplicaId>>,
    /// The followers that the last snapshot did not reach.
    pub undelivered: Mutex<HashMap<ReplicaId, Undelivered>>,
    /// Whether the group has stopped. It is held while the machine changes.
    stopped: Mutex<bool>,
    /// The machine's durable mark, as last seen.
    pub durable: Mutex<Mark>,
    pub applied: Mutex<Option<Position>>,
    pub snapshots_installed: AtomicU64,
    /// What each follower last said of itself, and when.
    pub standings: Mutex<HashMap<ReplicaId, (Instant, Standing)>>,
    /// The followers that are getting, or just got, a snapshot.
    pub pins: Mutex<HashMap<ReplicaId, Pin>>,
}

/// Keeps the log that a follower will need after its snapshot.
#[derive(Clone, Copy)]
pub(crate) struct Pin {
    pub from: LogIndex,
    pub sent_bytes: u64,
    /// `None` while the snapshot waits for its turn, which may take long.
    pub last_progress: Option<Instant>,
}

/// The snapshots that have failed in a row.
#[derive(Clone)]
pub(crate) struct Undelivered {
    pub count: u32,
    pub cause: String,
}

impl Core {
    /// Also returns the machine's mark.
    pub async fn new(
        id: ReplicaId,
        kind: ReplicaKind,
        shared: Arc<Shared>,
        threads: Threads,
        log: Arc<GroupLog>,
        machine: Arc<dyn Machine>,
    ) -> io::Result<(Arc<Self>, Mark)> {
        let core = Arc::new(Self {
            id,
            kind,
            shared,
            threads,
            log,
            machine: machine.clone(),
            lease: Lease::default(),
            acknowledgements: Acknowledgements::default(),
            promise: Promise::default(),
            applying_since: Mutex::default(),
            slow_followers: Mutex::default(),
            undelivered: Mutex::default(),
            stopped: Mutex::default(),
            durable: Mutex::default(),
            applied: Mutex::default(),
            snapshots_installed: AtomicU64::new(0),
            standings: Mutex::default(),
            pins: Mutex::default(),
        });
        let mark = Mark::read(core.threads().read.run(move || machine.mark()).await?)?;
        if let Some(applied) = mark.applied {
            core.note_applied(applied);
        }
        core.refresh_durable().await?;
        Ok((core, mark))
    }

    pub fn threads(&self) -> &Threads {
        &self.threads
    }

    /// Changes the machine, unless the group has stopped. openraft's worker outlives a shutdown, and must not
    /// apply what the next group on this machine is about to apply too.
    pub fn change<T>(&self, change: impl FnOnce(&dyn Machine) -> io::Result<T>) -> io::Result<T> {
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

    pub fn note_installed(&self, mark: &Mark) {
        if let Some(applied) = mark.applied {
            self.note_applied(applied);
        }
        *self.durable.lock() = mark.clone();
        self.snapshots_installed.fetch_add(1, Ordering::Relaxed);
        crate::statistics::CHECKPOINTS_INSTALLED.add(1);
    }

    pub fn note_standing(&self, follower: ReplicaId, standing: Standing) {
        self.standings.lock().insert(follower, (Instant::now(), standing));
    }

    /// Takes a follower's reply to an append that `leader`, which is this member, sent after `sent`.
    pub fn note_reply(
        &self,
        follower: ReplicaId,
        leader: Leader,
        sent: Instant,
        outcome: &AppendOutcome,
        standing: Standing,
    ) {
        self.note_standing(follower, standing);
        if !matches!(outcome, AppendOutcome::Superseded(_)) {
            self.acknowledgements.note(leader, follower, sent);
        }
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
    pub fn all_answer_promptly(&self, followers: &[ReplicaId]) -> bool {
        let standings = self.standings.lock();
        let slow = self.slow_followers.lock();
        let answers = |id| standings.get(id).is_some_and(|(at, _)| at.elapsed() < timing::SILENCE);
        followers.iter().all(|id| answers(id) && !slow.contains(id))
    }

    /// Asks the machine how far it is durable. With a volatile log there is no restart to be durable for.
    pub async fn refresh_durable(&self) -> io::Result<Option<Position>> {
        let machine = self.machine.clone();
        let volatile = self.log.is_volatile();
        let read = move || if volatile { machine.mark() } else { machine.durable_mark() };
        let mark = Mark::read(self.threads().read.run(read).await?)?;
        let mut durable = self.durable.lock();
        if mark.applied > durable.applied {
            *durable = mark;
        }
        Ok(durable.applied)
    }

    pub fn send(&self, to: ReplicaId, lane: Lane, message: Message) -> Call {
        let transport = &self.shared.transport;
        transport.send(transport.directory().host_of(to), lane, Service::Raft, &Envelope::One(to, message))
    }

    pub async fn call<R: DeserializeOwned>(
        &self,
        to: ReplicaId,
        lane: Lane,
        message: Message,
        timeout: Duration,
    ) -> io::Result<R> {
        decode_reply(tokio::time::timeout(timeout, self.send(to, lane, message)).await?)
    }
}

/// The reply to a [`Message`].
pub(crate) fn decode_reply<R: DeserializeOwned>(reply: Result<Bytes, CallError>) -> io::Result<R> {
    codec::decode::<Result<R, String>>(&reply.map_err(io::Error::other)?)?.map_err(io::Error::other)
}
