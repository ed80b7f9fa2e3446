//! Backing a partition up: the primary keeps its entries of one moment, and gives them out in pages.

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

use super::{Refusal, Replica};

/// Kept entries hold old data back from compaction, so they are given up when nobody has read them this long.
const IDLE_MAX: Duration = Duration::from_secs(60);
const UNFINISHED_MAX: usize = 4;

/// Names one backup of one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct BackupId(u64);

/// Where a backup goes on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sequel {
    pub replica: ReplicaId,
    backup: BackupId,
    from: ArchiveCursor,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    pub version: Version,
    pub entries: Json<Vec<SavedEntry>>,
    pub next: Option<Sequel>,
}

/// A replica's unfinished backups, each with the time of its last page.
#[derive(Default)]
pub struct Backups(Mutex<HashMap<BackupId, (Instant, Arc<ArchiveSnapshot>)>>);

impl Backups {
    pub fn forget_idle(&self) {
        self.0.lock().retain(|_, (read, _)| read.elapsed() < IDLE_MAX);
    }

    pub fn forget_all(&self) {
        self.0.lock().clear();
    }

    fn begin(&self, still: ArchiveSnapshot) -> Result<BackupId, Problem> {
        let mut kept = self.0.lock();
        let id = BackupId(rand::random());
        if kept.len() >= UNFINISHED_MAX {
            let detail =
                format!("{UNFINISHED_MAX} backups of this partition are under way: retry in a minute");
            return Err(Problem::new(ErrorCode::Overloaded, detail));
        }
        kept.insert(id, (Instant::now(), Arc::new(still)));
        Ok(id)
    }

    fn resume(&self, id: BackupId) -> Option<Arc<ArchiveSnapshot>> {
        let mut kept = self.0.lock();
        let (read, still) = kept.get_mut(&id)?;
        *read = Instant::now();
        Some(still.clone())
    }
}

/// The problem of a cursor whose backup cannot go on.
pub fn backup_gone() -> Problem {
    Problem::new(
        ErrorCode::Conflict,
        "this backup of the partition has ended, since its replica stopped or was short of memory, or its cursor lay \
         unused for a minute: begin again without a cursor",
    )
}

impl Replica {
    pub(super) async fn back_up(&self, sequel: Option<Sequel>, deadline: Instant) -> Result<Saved, Refusal> {
        let data = self.contents.data().ok_or_else(|| self.elsewhere())?;
        let (backup, from) = match sequel {
            Some(Sequel { backup, from, .. }) => (backup, from),
            None => {
                self.barrier(Consistency::Quorum, deadline).await?;
                let store = data.store().clone();
                let now = self.clock.now();
                let still = self.read_on(&self.pools.read, move || store.archive_snapshot(now)).await?;
                let begun = data.backups().begin(still.map_err(|error| self.fail(error))?);
                (begun.map_err(Refusal::Problem)?, ArchiveCursor::default())
            }
        };
        if data.is_closing() {
            data.backups().forget_all();
        }
        let still = data.backups().resume(backup).ok_or_else(|| Refusal::Problem(backup_gone()))?;
        let version = still.version();
        let page = self.read_on(&self.pools.scans, move || still.page(&from)).await?;
        if !matches!(page, Ok((_, Some(_)))) {
            data.backups().0.lock().remove(&backup);
        }
        let (entries, next) = page.map_err(|error| match error {
            StoreError::SnapshotTooOld => Refusal::Problem(backup_gone()),
            other => self.fail(other),
        })?;
        let next = next.map(|from| Sequel { replica: self.id(), backup, from });
        Ok(Saved { version, entries: Json(entries), next })
    }
}
