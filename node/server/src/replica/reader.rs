//! Running blocking reads of a replica's store on the node's thread pools.

use std::io;
use std::time::Duration;

use tiergrid_api::{ClusterEventKind, ErrorCode, Problem};
use tiergrid_cluster::StorageError;
use tiergrid_cluster::replication::Pool;
use tiergrid_store::StoreError;
use tokio::sync::watch;
use tokio::time::timeout;

use super::ReplicaError;
use super::journal::ReplicaJournal;

const READ_TIME_MAX: Duration = Duration::from_secs(30);

/// The node's pools, with their jobs charged to one space.
pub(super) struct SpacePools {
    pub read: Pool,
    pub scans: Pool,
    pub digests: Pool,
    pub upkeep: Pool,
}

pub(super) struct StoreReader {
    pub pools: SpacePools,
    pub journal: ReplicaJournal,
    /// Set by a read that found the disk failing.
    failure: watch::Sender<Option<StorageError>>,
}

impl StoreReader {
    pub fn new(pools: SpacePools, journal: ReplicaJournal) -> Self {
        Self { pools, journal, failure: watch::Sender::default() }
    }

    /// The error of the last read that the store failed. The replica stops when there is one.
    pub fn failure(&self) -> watch::Receiver<Option<StorageError>> {
        self.failure.subscribe()
    }

    /// Does a short read on one of the replica's pools. If the disk hangs, reads time out and new ones are refused.
    pub async fn run<T: Send + 'static>(
        &self,
        pool: &Pool,
        read: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, ReplicaError> {
        if !pool.is_stalled()
            && let Ok(outcome) = timeout(READ_TIME_MAX, pool.run(read)).await
        {
            return Ok(outcome);
        }
        let detail =
            "reads of the space's files do not end: retry, and check the disks and mounts of its nodes";
        self.journal.record_throttled(ClusterEventKind::Stalled, detail.into());
        Err(ReplicaError::Problem(Problem::new(ErrorCode::Unavailable, detail)))
    }

    /// The error for a read that the store failed. Unless only its snapshot was too old, this stops the replica, and
    /// the read is redirected.
    pub fn fail(&self, error: StoreError) -> ReplicaError {
        if matches!(error, StoreError::SnapshotTooOld) {
            return ReplicaError::Problem(Problem::new(
                ErrorCode::Overloaded,
                format!("{error}: retry shortly"),
            ));
        }
        self.failure.send_replace(Some(io::Error::from(error).into()));
        ReplicaError::Redirect(None)
    }
}
