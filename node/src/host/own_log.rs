//! The redo log that a replica on central storage has inside its directory.

use std::io;
use std::path::Path;

use tiergrid_cluster::replication::{Group, Pool, RedoLog, timing};
use tokio::time::sleep;

/// Its write buffers.
const MEMORY: usize = 6 << 20;

pub fn open(dir: &Path, create: bool) -> io::Result<RedoLog> {
    if create { RedoLog::create(dir, MEMORY) } else { RedoLog::open(dir, MEMORY) }
}

/// Deletes the files of purged records, which a new owner would have to open. It ends only if that fails.
pub async fn keep_small(log: RedoLog, group: &Group, files: &Pool) -> io::Error {
    let mut purged = None;
    loop {
        sleep(timing::until_next(timing::IDLE_ROUND)).await;
        let status = group.status();
        if std::mem::replace(&mut purged, status.purged) != status.purged
            && let Err(error) = log.shrink(status.log_bytes, files).await
        {
            return error;
        }
    }
}
