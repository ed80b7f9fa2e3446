//! The redo log that a replica on central storage has inside its directory.

use std::io;
use std::sync::Arc;

use tiergrid_cluster::replication::{Fence, Group, Platform, Pool, RedoLog, timing};
use tokio::time::sleep;

use super::replica_dir::ReplicaDir;

/// The size of its write buffers.
const MEMORY: usize = 6 << 20;

/// Opens the log, and gives it with the fence that is checked after each of its writes.
pub fn open(
    platform: &Arc<dyn Platform>,
    dir: &ReplicaDir,
    create: bool,
) -> io::Result<(RedoLog, Arc<Fence>)> {
    let fence = Arc::new(dir.fence());
    let log = RedoLog::fenced(platform, &dir.log(), MEMORY, create, fence.clone())?;
    fence.check().inspect_err(|_| log.close())?;
    Ok((log, fence))
}

/// Ends when the directory is no longer this node's, or cannot be shown to be.
pub async fn loss(fence: &Fence) -> io::Error {
    loop {
        sleep(timing::until_next(timing::HEARTBEAT)).await;
        if let Some(failure) = fence.failure() {
            return failure;
        }
    }
}

/// Deletes the files of purged records, which a new owner would have to open. It ends only if that fails.
pub async fn compact_while_running(log: RedoLog, group: &Group, files: &Pool) -> io::Error {
    let mut purged = None;
    loop {
        sleep(timing::until_next(timing::MAINTENANCE_INTERVAL)).await;
        let status = group.status();
        if std::mem::replace(&mut purged, status.purged) != status.purged
            && let Err(error) = log.shrink(status.log_bytes, files).await
        {
            return error;
        }
    }
}
