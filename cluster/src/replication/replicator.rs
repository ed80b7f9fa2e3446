//! The Raft groups of one node.

use std::collections::HashMap;
use std::io;
use std::num::NonZeroU64;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tiergrid_api::codec;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use super::group::keep_time;
use super::log::{GroupLog, TailBudget};
use super::messages::Envelope;
use super::record::Mark;
use super::{
    Durability, Group, GroupOptions, Handler, Machine, Position, RedoLog, Responder, Service, Tenant,
    Throttle, Transport, timing,
};
use crate::ReplicaId;

/// How many snapshots a node sends at once.
const SNAPSHOTS_MAX: usize = 2;
/// No group is flushed for less unflushed log than this, unless less is to be retained.
const UNFLUSHED_BYTES_MIN: u64 = 1 << 20;

/// What the groups of a node may use together.
#[derive(Clone, Copy, Debug)]
pub struct ReplicationLimits {
    /// Memory for the newest records.
    pub tail_bytes: usize,
    /// Log that machines have not flushed, which bounds the work of a restart.
    pub unflushed_bytes: u64,
    /// Log kept beyond that, for followers that lag.
    pub retained_bytes: u64,
    /// Bytes of snapshots sent each second.
    pub snapshot_rate: NonZeroU64,
}

impl ReplicationLimits {
    fn share(&self, groups: usize) -> Self {
        let groups = groups.max(1);
        let floor = UNFLUSHED_BYTES_MIN.min(self.unflushed_bytes);
        Self {
            tail_bytes: self.tail_bytes / groups,
            unflushed_bytes: (self.unflushed_bytes / groups as u64).max(floor),
            retained_bytes: self.retained_bytes / groups as u64,
            ..*self
        }
    }
}

/// What a node's groups share.
pub(crate) struct Shared {
    pub transport: Arc<Transport>,
    pub limits: ReplicationLimits,
    pub tails: Arc<TailBudget>,
    pub groups: RwLock<HashMap<ReplicaId, Arc<Group>>>,
    pub snapshot_turns: Semaphore,
    next_chunk_at: Mutex<Instant>,
}

impl Shared {
    /// Waits until `bytes` more of a snapshot may be sent.
    pub async fn pace_snapshot(&self, bytes: usize) {
        // Timers are coarser than a chunk's time, so a sender may make up for this much oversleeping.
        const CREDIT: Duration = Duration::from_millis(50);
        let cost = Duration::from_secs_f64(bytes as f64 / self.limits.snapshot_rate.get() as f64);
        let start = {
            let mut next = self.next_chunk_at.lock();
            let start = (*next).max(Instant::now() - CREDIT);
            *next = start + cost;
            start
        };
        sleep_until(start).await;
    }
}

impl Handler for Shared {
    fn handle(self: Arc<Self>, request: Bytes, responder: Responder) {
        match codec::decode(&request) {
            Ok(Envelope::One(to, message)) => {
                let group = self.groups.read().get(&to).cloned();
                match group {
                    Some(group) => group.receive(message, responder),
                    None => responder.reply(&Err::<(), _>("the replica is not running")),
                }
            }
            Ok(Envelope::Pulses(pulses)) => {
                // While this is held no group ends, so none makes a promise that its next start does not wait out.
                let groups = self.groups.read();
                let answers = pulses.iter().map(|pulse| groups.get(&pulse.to)?.take_pulse(pulse));
                responder.reply(&answers.collect::<Vec<_>>());
            }
            Err(_) => {}
        }
    }
}

/// Starts groups, delivers their messages and keeps their logs within limits.
#[derive(Clone)]
pub struct Replicator(pub(super) Arc<Shared>);

impl Replicator {
    /// Takes over the transport's Raft service.
    pub fn new(transport: Arc<Transport>, limits: ReplicationLimits) -> Self {
        let shared = Arc::new(Shared {
            transport,
            limits,
            tails: TailBudget::new(limits.tail_bytes),
            groups: RwLock::default(),
            snapshot_turns: Semaphore::new(SNAPSHOTS_MAX),
            next_chunk_at: Mutex::new(Instant::now()),
        });
        shared.transport.serve(Service::Raft, &shared);
        shared.transport.threads().runtime(0).spawn(maintain(Arc::downgrade(&shared)));
        for (shard, runtime) in shared.transport.threads().runtimes().iter().enumerate() {
            runtime.spawn(keep_time(Arc::downgrade(&shared), shard));
        }
        Self(shared)
    }

    /// The node's transport.
    pub fn transport(&self) -> &Arc<Transport> {
        &self.0.transport
    }

    /// How far the copy of a member that is not running reaches.
    pub async fn reach(
        &self,
        id: ReplicaId,
        tenant: Tenant,
        log: &RedoLog,
        machine: Arc<dyn Machine>,
    ) -> io::Result<Option<Position>> {
        let reads = self.0.transport.threads().read.of(tenant);
        let log = GroupLog::open(log, id, Durability::Synced, self.0.tails.clone(), reads.clone()).await?;
        let applied = Mark::read(reads.run(move || machine.mark()).await?)?.applied;
        Ok(log.last().max(applied))
    }

    /// Starts a member, which runs until [`Group::stop`]. Its tasks live on the runtime of its id.
    pub async fn start(&self, options: GroupOptions) -> io::Result<Arc<Group>> {
        let runtime = self.0.transport.threads().runtime(options.id.get());
        runtime.spawn(Group::start(self.0.clone(), options)).await?
    }
}

async fn maintain(shared: Weak<Shared>) {
    let failures = Arc::new(Throttle::default());
    loop {
        sleep(timing::until_next(timing::IDLE_ROUND)).await;
        let Some(shared) = shared.upgrade() else { return };
        let groups = shared.groups.read();
        let share = shared.limits.share(groups.len());
        for group in groups.values() {
            let group = group.clone();
            let failures = failures.clone();
            shared.transport.threads().runtime(group.id().get()).spawn(async move {
                if let Err(error) = group.maintain(&share).await
                    && let Some(skipped) = failures.admit()
                {
                    warn!(replica = %group.id(), %error, skipped, "the redo log could not be trimmed");
                }
            });
        }
    }
}
