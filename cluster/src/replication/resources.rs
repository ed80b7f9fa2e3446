//! The transport, memory and bandwidth that the groups of a node share.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::Transport;
use super::log::TailBudget;

/// How many snapshots a node sends at once.
const SNAPSHOTS_MAX: usize = 2;
/// A group's share of [`ReplicationLimits::unflushed_bytes`] is at least this, unless the whole limit is less.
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
    pub(super) fn share(&self, groups: usize) -> Self {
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
pub(crate) struct Resources {
    pub transport: Arc<Transport>,
    pub limits: ReplicationLimits,
    pub tails: Arc<TailBudget>,
    /// One permit for each snapshot that is being sent.
    pub snapshot_permits: Semaphore,
    /// When a leader on this node last sent records.
    pub records_sent_at: Mutex<Instant>,
    next_chunk_at: Mutex<Instant>,
}

impl Resources {
    pub fn new(transport: Arc<Transport>, limits: ReplicationLimits) -> Arc<Self> {
        Arc::new(Self {
            transport,
            limits,
            tails: TailBudget::new(limits.tail_bytes),
            snapshot_permits: Semaphore::new(SNAPSHOTS_MAX),
            records_sent_at: Mutex::new(Instant::now()),
            next_chunk_at: Mutex::new(Instant::now()),
        })
    }

    /// Waits until `bytes` more of a snapshot may be sent.
    pub async fn pace_snapshot(&self, bytes: usize) {
        // Timers are coarser than the time that a chunk takes, so a sender may catch up on this much oversleeping.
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
