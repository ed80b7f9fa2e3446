//! Group commit: the thread that writes the redo log.
//!
//! Jobs are written, and their callbacks called, in the order of submission. The queue is bounded by its
//! sources: a leader limits its proposals in flight, and what it sends a follower unacknowledged.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem};

use parking_lot::Mutex;
use tiergrid_api::planted::planted;
use tokio::sync::oneshot;
use tracing::error;

use super::disk::{Change, Disk, Session};
use super::{Durability, Fence};
use crate::ReplicaId;
use crate::coverage::Branch;
use crate::replication::Pool;

/// One write takes no more jobs once it has this many bytes.
const BATCH_BYTES: usize = 4 << 20;
/// An `fsync` that takes this long is reported, until there has been no other for [`SLOW_SYNC_MEMORY`].
const SLOW_SYNC: Duration = Duration::from_millis(500);
const SLOW_SYNC_MEMORY: Duration = Duration::from_secs(15);

pub(super) struct Job {
    pub session: Session,
    pub replica: ReplicaId,
    pub changes: Vec<Change>,
    pub durability: Durability,
    pub done: Box<dyn FnOnce(io::Result<()>) + Send>,
}

impl Job {
    fn size(&self) -> usize {
        self.changes.iter().map(Change::size).sum()
    }
}

/// How long writes are taking, for noticing a slow or stalled disk.
#[derive(Default)]
pub(super) struct WriteTimes {
    busy_since: Mutex<Option<Instant>>,
    /// When it ended, and how long it took.
    last_slow_sync: Mutex<Option<(Instant, Duration)>>,
}

impl WriteTimes {
    pub fn busy_for(&self) -> Duration {
        self.busy_since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub fn slow_sync(&self) -> Option<Duration> {
        self.last_slow_sync.lock().filter(|(at, _)| at.elapsed() < SLOW_SYNC_MEMORY).map(|(_, took)| took)
    }

    fn set_busy(&self, is_busy: bool) {
        *self.busy_since.lock() = is_busy.then(Instant::now);
    }

    fn note_sync(&self, took: Duration) {
        crate::statistics::LOG_SYNCS.record(took);
        if took >= SLOW_SYNC {
            *self.last_slow_sync.lock() = Some((Instant::now(), took));
        }
    }
}

/// The thread ends when this is dropped and its jobs are done.
pub(super) struct Writer {
    thread: Pool,
    shared: Arc<Shared>,
}

struct Shared {
    disk: Arc<Disk>,
    times: WriteTimes,
    fence: Option<Arc<Fence>>,
    queue: Mutex<Queue>,
    /// Whether the last write failed, so that a run of failures is logged once.
    is_failing: Mutex<bool>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// Whether the thread will look at `jobs` again before it rests.
    is_served: bool,
}

impl Writer {
    pub fn new(thread: Pool, disk: Disk, fence: Option<Arc<Fence>>) -> Self {
        let shared = Shared {
            disk: Arc::new(disk),
            times: WriteTimes::default(),
            fence,
            queue: Mutex::default(),
            is_failing: Mutex::default(),
        };
        Self { thread, shared: Arc::new(shared) }
    }

    pub fn disk(&self) -> &Arc<Disk> {
        &self.shared.disk
    }

    pub fn times(&self) -> &WriteTimes {
        &self.shared.times
    }

    pub fn fence(&self) -> Option<&Fence> {
        self.shared.fence.as_deref()
    }

    pub fn submit(&self, job: Job) {
        let mut queue = self.shared.queue.lock();
        queue.jobs.push_back(job);
        if !mem::replace(&mut queue.is_served, true) {
            self.shared.times.set_busy(true);
            drop(queue);
            let shared = self.shared.clone();
            self.thread.spawn(move || shared.write_all());
        }
    }

    pub async fn commit(
        &self,
        session: Session,
        replica: ReplicaId,
        changes: Vec<Change>,
        durability: Durability,
    ) -> io::Result<()> {
        let (sender, outcome) = oneshot::channel();
        let done = Box::new(move |result| drop(sender.send(result)));
        self.submit(Job { session, replica, changes, durability, done });
        outcome.await.unwrap_or_else(|_| Err(io::Error::other("the redo log's writer has stopped")))
    }
}

impl Shared {
    fn write_all(&self) {
        let mut batch = Vec::new();
        while self.take_batch(&mut batch) {
            self.write(&mut batch);
        }
    }

    /// Takes the oldest jobs. If there are none, it returns false, and the thread must be asked anew.
    fn take_batch(&self, batch: &mut Vec<Job>) -> bool {
        let mut queue = self.queue.lock();
        let mut bytes = 0;
        while bytes < BATCH_BYTES
            && let Some(job) = queue.jobs.pop_front()
        {
            bytes += job.size();
            batch.push(job);
        }
        queue.is_served = !batch.is_empty();
        self.times.set_busy(queue.is_served);
        queue.is_served
    }

    /// Writes the jobs together, and calls their callbacks.
    fn write(&self, batch: &mut Vec<Job>) {
        let session = self.disk.session();
        for job in batch.extract_if(.., |job| job.session != session) {
            (job.done)(Err(io::Error::other("the redo log was opened again after a failure")));
        }
        let skips_sync =
            |job: &Job| planted("ack-before-fsync") && matches!(job.changes[..], [Change::Append(_), ..]);
        let sync = batch.iter().any(|job| job.durability == Durability::Synced && !skips_sync(job));
        let changes = batch.iter().flat_map(|job| job.changes.iter().map(|change| (job.replica, change)));
        let is_idle = !sync && batch.iter().all(|job| job.changes.is_empty());
        let write = || {
            if is_idle { Ok(()) } else { self.disk.write(session, changes, sync).map_err(io::Error::from) }
        };
        let began = Instant::now();
        let outcome = match &self.fence {
            Some(fence) => fence.guard(write),
            None => write(),
        };
        let outcome = outcome.map_err(|error| error.to_string());
        if sync {
            self.times.note_sync(began.elapsed());
        }
        if let (Err(error), false) = (&outcome, mem::replace(&mut *self.is_failing.lock(), outcome.is_err()))
        {
            Branch::LogWriteFailed.reach();
            error!(error, "the redo log cannot be written");
        }
        for job in batch.drain(..) {
            (job.done)(outcome.clone().map_err(io::Error::other));
        }
    }
}
