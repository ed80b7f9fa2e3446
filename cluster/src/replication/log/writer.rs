//! Group commit: the thread that writes the redo log.
//!
//! Jobs are written, and their callbacks called, in the order of submission. The queue is bounded by its
//! sources: a leader limits its proposals in flight, and what it sends a follower unacknowledged.

use std::io;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tiergrid_api::planted::planted;
use tokio::sync::oneshot;
use tracing::error;

use super::disk::{Change, Disk, Session};
use super::{Durability, Fence};
use crate::ReplicaId;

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

    fn time<T>(&self, work: impl FnOnce() -> T) -> (T, Duration) {
        let began = Instant::now();
        *self.busy_since.lock() = Some(began);
        let outcome = work();
        *self.busy_since.lock() = None;
        (outcome, began.elapsed())
    }

    fn note_sync(&self, took: Duration) {
        crate::statistics::LOG_SYNCS.record(took);
        if took >= SLOW_SYNC {
            *self.last_slow_sync.lock() = Some((Instant::now(), took));
        }
    }
}

/// The thread ends when this is dropped.
pub(super) struct Writer {
    disk: Arc<Disk>,
    times: Arc<WriteTimes>,
    fence: Option<Arc<Fence>>,
    jobs: mpsc::Sender<Job>,
}

impl Writer {
    pub fn start(disk: Disk, fence: Option<Arc<Fence>>) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let writer = Self { disk: Arc::new(disk), times: Arc::default(), fence, jobs };
        let disk = writer.disk.clone();
        let times = writer.times.clone();
        let fence = writer.fence.clone();
        let thread = std::thread::Builder::new().name("grid-log".into());
        thread.spawn(move || run(&disk, &times, fence.as_deref(), &queue))?;
        Ok(writer)
    }

    pub fn disk(&self) -> &Arc<Disk> {
        &self.disk
    }

    pub fn times(&self) -> &WriteTimes {
        &self.times
    }

    pub fn fence(&self) -> Option<&Fence> {
        self.fence.as_deref()
    }

    pub fn submit(&self, job: Job) {
        if let Err(mpsc::SendError(job)) = self.jobs.send(job) {
            (job.done)(Err(stopped()));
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
        outcome.await.unwrap_or_else(|_| Err(stopped()))
    }
}

fn stopped() -> io::Error {
    io::Error::other("the redo log's writer has stopped")
}

/// Waits for a job, and meanwhile keeps renewing the fence.
fn next_job(queue: &mpsc::Receiver<Job>, times: &WriteTimes, fence: Option<&Fence>) -> Option<Job> {
    let Some(fence) = fence else { return queue.recv().ok() };
    loop {
        match queue.recv_timeout(Fence::CHECK_INTERVAL) {
            // The fence remembers a failure.
            Err(RecvTimeoutError::Timeout) => drop(times.time(|| fence.check())),
            received => return received.ok(),
        }
    }
}

fn run(disk: &Disk, times: &WriteTimes, fence: Option<&Fence>, queue: &mpsc::Receiver<Job>) {
    let mut batch = Vec::new();
    let mut failing = false;
    while let Some(first) = next_job(queue, times, fence) {
        let session = disk.session();
        let mut bytes = 0;
        for job in std::iter::once(first).chain(queue.try_iter()) {
            if job.session != session {
                (job.done)(Err(io::Error::other("the redo log was opened again after a failure")));
                continue;
            }
            bytes += job.size();
            batch.push(job);
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        let skips_sync =
            |job: &Job| planted("ack-before-fsync") && matches!(job.changes[..], [Change::Append(_), ..]);
        let sync = batch.iter().any(|job| job.durability == Durability::Synced && !skips_sync(job));
        let changes = batch.iter().flat_map(|job| job.changes.iter().map(|change| (job.replica, change)));
        let is_idle = !sync && batch.iter().all(|job| job.changes.is_empty());
        let write =
            || if is_idle { Ok(()) } else { disk.write(session, changes, sync).map_err(io::Error::from) };
        let (outcome, took) = times.time(|| match fence {
            Some(fence) => fence.guard(write),
            None => write(),
        });
        let outcome = outcome.map_err(|error| error.to_string());
        if sync {
            times.note_sync(took);
        }
        if let (Err(error), false) = (&outcome, std::mem::replace(&mut failing, outcome.is_err())) {
            error!(error, "the redo log cannot be written");
        }
        for job in batch.drain(..) {
            (job.done)(outcome.clone().map_err(io::Error::other));
        }
    }
}
