//! The redo log: the Raft logs and votes of many groups in one RocksDB.
//!
//! One thread writes, and commits everything that is waiting with one fsync. Each group keeps its newest records in
//! memory, where replication and apply normally find them.
//!
//! Invariants:
//!
//! - Changes reach the disk in the order in which they were submitted.
//! - After a failed write, no group writes again until it has read its state anew, so no log gets a hole.

mod disk;
mod fence;
#[cfg(test)]
mod golden;
mod group_log;
mod inspect;
mod writer;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::sleep;

use self::disk::{Change, Disk};
pub use self::fence::Fence;
pub(crate) use self::group_log::GroupLog;
pub use self::inspect::{LogSummary, applied_index, log_end};
use self::writer::Writer;
use super::Pool;
use super::platform::{LogSequence, Platform, RocksLog};
use super::worker::LOG_THREAD;
use crate::{ReplicaId, StorageResult};

/// What it takes for a record to count as stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// It is on the disk.
    Synced,
    /// The operating system has it.
    Written,
}

/// The memory that all the groups of a node may use for their newest records.
pub(crate) struct TailBudget {
    limit: usize,
    used: AtomicUsize,
    groups: AtomicUsize,
}

impl TailBudget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0), groups: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    /// How many bytes of applied records each group keeps in memory. The other half of the limit is for bursts.
    fn share(&self) -> usize {
        self.limit / 2 / self.groups.load(Ordering::Relaxed).max(1)
    }
}

/// Where groups keep their logs.
#[derive(Clone)]
pub struct RedoLog(Option<Arc<Writer>>);

impl RedoLog {
    /// Creates an empty log in `dir`, or opens the one there. Its write buffers take up to `memory` bytes.
    pub fn create(platform: &Arc<dyn Platform>, dir: &Path, memory: usize) -> StorageResult<Self> {
        Ok(Self::start(&**platform, Disk::open(platform, dir, memory, true)?, None))
    }

    /// Opens the log in `dir`. One that is missing or damaged is an error.
    pub fn open(platform: &Arc<dyn Platform>, dir: &Path, memory: usize) -> StorageResult<Self> {
        Ok(Self::start(&**platform, Disk::open(platform, dir, memory, false)?, None))
    }

    /// Creates or opens a log on storage that another node may take over. Its groups count a record as stored, and
    /// answer messages, only while `fence` holds. [`Self::renew_fence`] must run meanwhile.
    pub fn fenced(
        platform: &Arc<dyn Platform>,
        dir: &Path,
        memory: usize,
        create: bool,
        fence: Arc<Fence>,
    ) -> StorageResult<Self> {
        Ok(Self::start(&**platform, Disk::open(platform, dir, memory, create)?, Some(fence)))
    }

    /// Keeps the fence from lapsing while nothing is written. It ends with the log, or once the fence has failed.
    pub fn renew_fence(&self) -> impl Future<Output = ()> + use<> {
        let writer = self.0.as_ref().map(Arc::downgrade).unwrap_or_default();
        let is_sound = |writer: &Arc<Writer>| writer.fence().is_some_and(|fence| fence.failure().is_none());
        async move {
            while let Some(writer) = writer.upgrade().filter(is_sound) {
                // Every job checks the fence, which remembers a failure.
                let session = writer.disk().session();
                let _ = writer.commit(session, ReplicaId::default(), Vec::new(), Durability::Written).await;
                drop(writer);
                sleep(Fence::CHECK_INTERVAL).await;
            }
        }
    }

    /// Makes a damaged log open again, by giving up everything from the damage on.
    pub fn cut(dir: &Path) -> StorageResult<()> {
        RocksLog::cut(dir)
    }

    fn start(platform: &dyn Platform, disk: Disk, fence: Option<Arc<Fence>>) -> Self {
        Self(Some(Arc::new(Writer::new(platform.pool(LOG_THREAD, 1), disk, fence))))
    }

    /// How far the log is on the disk. After any crash it opens at this point or beyond.
    pub fn synced(&self) -> Option<LogSequence> {
        self.0.as_ref().map(|writer| writer.disk().synced())
    }

    /// How long its last slow `fsync` took, if there has recently been one.
    pub fn slow_sync(&self) -> Option<Duration> {
        self.0.as_ref()?.times().slow_sync()
    }

    /// For how long its present write has been under way.
    pub fn busy_for(&self) -> Duration {
        self.0.as_ref().map_or(Duration::ZERO, |writer| writer.times().busy_for())
    }

    /// A log in memory alone. A replica that used it must never start again under the same id.
    pub fn volatile() -> Self {
        Self(None)
    }

    /// Removes everything that a replica stored. Its group must have stopped.
    pub async fn erase(&self, replica: ReplicaId) -> io::Result<()> {
        self.commit(replica, vec![Change::Erase]).await
    }

    /// Returns once everything written so far is on the disk.
    pub async fn sync(&self) -> io::Result<()> {
        self.commit(ReplicaId::default(), Vec::new()).await
    }

    async fn commit(&self, replica: ReplicaId, changes: Vec<Change>) -> io::Result<()> {
        let Some(writer) = &self.0 else { return Ok(()) };
        writer.commit(writer.disk().session(), replica, changes, Durability::Synced).await
    }

    /// Starts a compaction if most of the log's files are purged records. `record_bytes` is the size of the records
    /// that its groups still keep.
    pub async fn shrink(&self, record_bytes: u64, files: &Pool) -> io::Result<()> {
        const SLACK_BYTES: u64 = 4 << 20;
        let Some(writer) = &self.0 else { return Ok(()) };
        let measured = writer.disk().clone();
        let flushed = writer.disk().clone();
        if files.run(move || measured.file_bytes()).await? > SLACK_BYTES + 4 * record_bytes {
            self.commit(ReplicaId::default(), vec![Change::Compact]).await?;
            files.run(move || flushed.begin_flush()).await?;
        }
        Ok(())
    }

    /// Closes the log now, whoever still holds it, so that another process can open it.
    pub fn close(&self) {
        if let Some(writer) = &self.0 {
            writer.disk().close();
        }
    }
}
