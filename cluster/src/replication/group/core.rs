//! What a group's handle shares with its openraft adapters.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tiergrid_api::codec;

use super::lease::Lease;
use super::rest::Promise;
use crate::replication::log::GroupLog;
use crate::replication::messages::{Envelope, Message};
use crate::replication::record::{Mark, Position};
use crate::replication::replicator::Shared;
use crate::replication::transport::Call;
use crate::replication::{CallError, Lane, Machine, ReplicaKind, Service, Standing, Threads, timing};
use crate::{LogIndex, ReplicaId};

pub(crate) struct Core {
    pub id: ReplicaId,
    pub kind: ReplicaKind,
    pub shared: Arc<Shared>,
    pub log: Arc<GroupLog>,
    pub machine: Arc<dyn Machine>,
    pub lease: Lease,
    pub promise: Promise,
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
    pub last_progress: Instant,
}

impl Core {
    /// Also returns the machine's mark.
    pub async fn new(
        id: ReplicaId,
        kind: ReplicaKind,
        shared: Arc<Shared>,
        log: Arc<GroupLog>,
        machine: Arc<dyn Machine>,
    ) -> io::Result<(Arc<Self>, Mark)> {
        let core = Arc::new(Self {
            id,
            kind,
            shared,
            log,
            machine: machine.clone(),
            lease: Lease::default(),
            promise: Promise::default(),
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
        self.shared.transport.threads()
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

    pub fn all_answer(&self, followers: &[ReplicaId]) -> bool {
        let standings = self.standings.lock();
        followers.iter().all(|id| standings.get(id).is_some_and(|(at, _)| at.elapsed() < timing::SILENCE))
    }

    /// Asks the machine how far it is durable. With a volatile log there is no restart to be durable for.
    pub async fn refresh_durable(&self) -> io::Result<Option<Position>> {
        let (machine, volatile) = (self.machine.clone(), self.log.is_volatile());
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
