//! Reading a partition for an archive: the primary takes a snapshot of its store, and gives it out in pages.
//!
//! All pages of one archive come from one snapshot, and so from one replica. The API calls an archive a backup.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_api::codec::Json;
use tiergrid_api::{Consistency, ErrorCode, Problem, SavedEntry, Version};
use tiergrid_cluster::ReplicaId;
use tiergrid_store::{ArchiveCursor, ArchiveSnapshot, StoreError};
use tokio::time::Instant;

use super::{Replica, ReplicaError};

/// A snapshot keeps old data from being compacted, so it is dropped when nobody has read it for this long.
const IDLE_MAX: Duration = Duration::from_secs(60);
const UNFINISHED_MAX: usize = 4;

/// Names one of a replica's open archives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct ArchiveId(u64);

/// Where an archive's next page is. Clients get it as their cursor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ArchiveContinuation {
    pub replica: ReplicaId,
    archive: ArchiveId,
    from: ArchiveCursor,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ArchivePage {
    pub version: Version,
    pub entries: Json<Vec<SavedEntry>>,
    pub next: Option<ArchiveContinuation>,
}

/// The snapshots of a replica's unfinished archives, each with the time of its last page.
#[derive(Default)]
pub struct OpenArchives(Mutex<HashMap<ArchiveId, (Instant, Arc<ArchiveSnapshot>)>>);

impl OpenArchives {
    pub fn close_idle(&self) {
        self.0.lock().retain(|_, (last_read, _)| last_read.elapsed() < IDLE_MAX);
    }

    pub fn close_all(&self) {
        self.0.lock().clear();
    }

    fn begin(&self, snapshot: ArchiveSnapshot) -> Result<ArchiveId, Problem> {
        let mut open = self.0.lock();
        let id = ArchiveId(rand::random());
        if open.len() >= UNFINISHED_MAX {
            let detail =
                format!("{UNFINISHED_MAX} backups of this partition are under way: retry in a minute");
            return Err(Problem::new(ErrorCode::Overloaded, detail));
        }
        open.insert(id, (Instant::now(), Arc::new(snapshot)));
        Ok(id)
    }

    fn close(&self, id: ArchiveId) {
        self.0.lock().remove(&id);
    }

    fn resume(&self, id: ArchiveId) -> Option<Arc<ArchiveSnapshot>> {
        let mut open = self.0.lock();
        let (last_read, snapshot) = open.get_mut(&id)?;
        *last_read = Instant::now();
        Some(snapshot.clone())
    }
}

/// The problem of a cursor whose snapshot is gone.
pub fn archive_gone() -> Problem {
    Problem::new(
        ErrorCode::Conflict,
        "this backup of the partition has ended, since its replica stopped or was short of memory, or its cursor lay \
         unused for a minute: begin again without a cursor",
    )
}

impl Replica {
    pub(super) async fn archive_page(
        &self,
        continuation: Option<ArchiveContinuation>,
        deadline: Instant,
    ) -> Result<ArchivePage, ReplicaError> {
        let data = self.data()?;
        let (archive, from) = match continuation {
            Some(ArchiveContinuation { archive, from, .. }) => (archive, from),
            None => {
                self.barrier(Consistency::Quorum, deadline).await?;
                let store = data.store().clone();
                let now = self.clock.now();
                let snapshot =
                    self.reader.run(&self.reader.pools.read, move || store.archive_snapshot(now)).await?;
                let begun = data.archives().begin(snapshot.map_err(|error| self.reader.fail(error))?);
                (begun.map_err(ReplicaError::Problem)?, ArchiveCursor::default())
            }
        };
        if data.is_closing() {
            data.archives().close_all();
        }
        let snapshot =
            data.archives().resume(archive).ok_or_else(|| ReplicaError::Problem(archive_gone()))?;
        let version = snapshot.version();
        let page = self.reader.run(&self.reader.pools.scans, move || snapshot.page(&from)).await?;
        if !matches!(page, Ok((_, Some(_)))) {
            data.archives().close(archive);
        }
        let (entries, next) = page.map_err(|error| match error {
            StoreError::SnapshotTooOld => ReplicaError::Problem(archive_gone()),
            other => self.reader.fail(other),
        })?;
        let next = next.map(|from| ArchiveContinuation { replica: self.id(), archive, from });
        Ok(ArchivePage { version, entries: Json(entries), next })
    }
}
