//! Group commit: the thread that writes the redo log.
//!
//! Jobs are written, and their callbacks called, in the order of submission. The queue is bounded by its
//! sources: a leader limits its proposals in flight, and what it sends a follower unacknowledged.

use std::io;
use std::sync::{Arc, mpsc};

use tiergrid_api::planted::planted;
use tokio::sync::oneshot;
use tracing::error;

use super::Durability;
use super::disk::{Change, Disk, Session};
use crate::ReplicaId;

/// One write takes no more jobs once it has this many bytes.
const BATCH_BYTES: usize = 4 << 20;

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

/// The thread ends when this is dropped.
pub(super) struct Writer {
    disk: Arc<Disk>,
    jobs: mpsc::Sender<Job>,
}

impl Writer {
    pub fn start(disk: Disk) -> io::Result<Self> {
        let disk = Arc::new(disk);
        let (jobs, queue) = mpsc::channel();
        let written = disk.clone();
        std::thread::Builder::new().name("grid-log".into()).spawn(move || run(&written, &queue))?;
        Ok(Self { disk, jobs })
    }

    pub fn disk(&self) -> &Arc<Disk> {
        &self.disk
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

fn run(disk: &Disk, queue: &mpsc::Receiver<Job>) {
    let mut batch = Vec::new();
    let mut failing = false;
    while let Ok(first) = queue.recv() {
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
        let skimps =
            |job: &Job| planted("ack-before-fsync") && matches!(job.changes[..], [Change::Append(_), ..]);
        let sync = batch.iter().any(|job| job.durability == Durability::Synced && !skimps(job));
        let changes = batch.iter().flat_map(|job| job.changes.iter().map(|change| (job.replica, change)));
        let began = std::time::Instant::now();
        let outcome = disk.write(session, changes, sync).map_err(|error| error.to_string());
        if sync {
            crate::statistics::LOG_SYNCS.record(began.elapsed());
        }
        if let (Err(error), false) = (&outcome, std::mem::replace(&mut failing, outcome.is_err())) {
            error!(error, "the redo log cannot be written");
        }
        for job in batch.drain(..) {
            (job.done)(outcome.clone().map_err(io::Error::other));
        }
    }
}
