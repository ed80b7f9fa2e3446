//! Repairing a node whose redo log is damaged: once the cluster does without it, it starts again, empty, as a new
//! incarnation, and its peers fill it.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Error, anyhow};
use tiergrid_cluster::coordinator::{Cluster, Needed, NodeFile};
use tiergrid_cluster::files;
use tiergrid_cluster::layout::SUCCESSOR;
use tiergrid_cluster::replication::RedoLog;
use tokio::time::{Instant, sleep};
use tracing::error;

const PATIENCE: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_millis(200);

/// Starts this program again in this process, or says why the node cannot be repaired.
pub async fn begin(cluster: &Cluster, damage: io::Error) -> Error {
    let (data, deadline) = (&cluster.me().data, Instant::now() + PATIENCE);
    let successor = loop {
        match cluster.successor().await {
            Ok(successor) => break successor,
            Err(Needed::ForNow(_)) if Instant::now() < deadline => sleep(RETRY_DELAY).await,
            Err(needed) => {
                return anyhow!(
                    "the redo log is damaged ({damage}), and this node is not refilled from its peers, since {needed}. \
                     Start the other nodes and then this one. If a power cut tore the log's last write, `tiergrid cut-log` \
                     mends it. To give up what only this node has, start it with an empty data directory and --join"
                );
            }
        }
    };
    error!(%damage, "the redo log is damaged: this node starts again empty, and is refilled from its peers");
    let again = files::save(&data.join(SUCCESSOR), &successor).and_then(|()| std::env::current_exe());
    let failure = again
        .map_or_else(|error| error, |program| Command::new(program).args(std::env::args_os().skip(1)).exec());
    Error::new(failure).context("the node could not start itself again: start it")
}

/// Empties a locked data directory if a refill has begun. `stale` is what a node keeps there.
pub fn finish(
    data: &Path,
    stale: &[&str],
    create_log: impl FnOnce() -> io::Result<RedoLog>,
) -> io::Result<()> {
    let successor = data.join(SUCCESSOR);
    if successor.try_exists()? {
        stale.iter().try_for_each(|name| files::remove(&data.join(name)))?;
        create_log()?.close();
        files::sync_dir(data)?;
        std::fs::rename(successor, NodeFile::path(data))?;
        files::sync_dir(data)?;
    }
    Ok(())
}
