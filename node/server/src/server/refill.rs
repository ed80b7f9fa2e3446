//! Repairing a node whose redo log is damaged, or whose data directory was put back to an earlier state: once the
//! cluster does without it, it starts again, empty, as a new incarnation, and its peers fill it.

use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::{Error, anyhow};
use tiergrid_api::NodeName;
use tiergrid_cluster::coordinator::{Cluster, NodeFile, RefillRefusal};
use tiergrid_cluster::coverage::Branch;
use tiergrid_cluster::files;
use tiergrid_cluster::layout::{LINEAGE, LOG, MARKER, METADATA, REPLICAS, SUCCESSOR};
use tiergrid_cluster::replication::RedoLog;
use tokio::time::{Instant, sleep};
use tracing::error;

use super::Exit;
use crate::host::Host;

const SUCCESSOR_WAIT_MAX: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_millis(200);

/// Refills a node whose redo log is damaged, or says why it cannot be repaired.
pub async fn after_damage(cluster: &Cluster, file: &NodeFile, damage: &str) -> Exit {
    match await_successor(async || cluster.replacement_for_damaged(file).await).await {
        Ok(successor) => {
            error!(
                damage,
                "the redo log is damaged: this node starts again empty, and is refilled from its peers"
            );
            begin(&cluster.me().data, &successor)
        }
        Err(needed) => anyhow!(
            "the redo log is damaged ({damage}), and this node is not refilled from its peers, since {needed}. \
             Start the other nodes and then this one. If a power cut tore the log's last write, `tiergrid cut-log` \
             mends it. To give up what only this node has, start it with an empty data directory and --join"
).into(),
    }
}

/// The same for a node that its peers refuse as stale.
pub async fn after_rollback(cluster: &Cluster, refusal: &str) -> Exit {
    match await_successor(async || cluster.replacement_for_stale().await).await {
        Ok(successor) => {
            error!(
                "the data directory is an earlier state of the one that its peers have seen: this node starts again \
                 empty, and is refilled from its peers"
            );
            begin(&cluster.me().data, &successor)
        }
        Err(needed) => {
            anyhow!("{refusal}. It is left as it is, and not refilled by itself, since {needed}").into()
        }
    }
}

async fn await_successor(
    ask: impl AsyncFn() -> Result<NodeFile, RefillRefusal>,
) -> Result<NodeFile, RefillRefusal> {
    let deadline = Instant::now() + SUCCESSOR_WAIT_MAX;
    loop {
        match ask().await {
            Err(RefillRefusal::ForNow(_)) if Instant::now() < deadline => sleep(RETRY_DELAY).await,
            decided => return decided,
        }
    }
}

/// Records the successor's identity, so that the node's next start calls [`finish`].
fn begin(data: &Path, successor: &NodeFile) -> Exit {
    Branch::NodeRefilled.reach();
    match files::save(&data.join(SUCCESSOR), successor) {
        Ok(()) => Exit::Restart,
        Err(error) => Error::new(error).context("the node could not begin its refill: start it again").into(),
    }
}

/// Empties a locked data directory if a refill has begun. Other nodes may keep replicas anywhere beneath it, so the only
/// directories deleted are those of the node's own local replicas.
pub fn finish(
    data: &Path,
    name: &NodeName,
    create_log: impl FnOnce() -> io::Result<RedoLog>,
) -> io::Result<()> {
    let successor = data.join(SUCCESSOR);
    if successor.try_exists()? {
        // The list of replicas is deleted after the replicas, so that a retry finds the remaining ones.
        Host::delete_local_replicas(data, name)?;
        [REPLICAS, LOG].iter().try_for_each(|dir| remove_files(&data.join(dir)))?;
        [METADATA, LINEAGE].iter().try_for_each(|file| files::remove(&data.join(file)))?;
        create_log()?.close();
        files::sync_dir(data)?;
        std::fs::rename(successor, NodeFile::path(data))?;
        files::sync_dir(data)?;
    }
    Ok(())
}

/// Durably deletes a directory's files, except those that may belong to a replica.
fn remove_files(dir: &Path) -> io::Result<()> {
    files::create_dirs(dir)?;
    for file in files::list(dir)? {
        if !file.ends_with(MARKER) && !file.ends_with(files::LOCK_FILE) {
            files::remove(&file)?;
        }
    }
    files::sync_dir(dir)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use serde_json::json;
    use tiergrid_cluster::ReplicaId;
    use tiergrid_cluster::layout::STORE;
    use tiergrid_cluster::replication::Native;

    use super::*;
    use crate::server::data_dir::DataDir;

    /// Makes a replica's directory with these parts. The node has it on its list if it is `registered`.
    fn place(data: &Path, path: &str, owner: &str, parts: &[&str], registered: bool) {
        let dir = data.join(path);
        let id = ReplicaId::random();
        parts.iter().for_each(|part| fs::create_dir_all(dir.join(part)).unwrap());
        let marker =
            json!({"space": "s", "partition": 0, "replica": id, "owner": owner, "epoch": 0, "revived": 0});
        files::save(&dir.join(MARKER), &marker).unwrap();
        if registered {
            let registration = json!({"id": id, "space": "1", "path": path, "since": 0});
            files::save(&data.join(REPLICAS).join(format!("{id}.json")), &registration).unwrap();
        }
    }

    #[test]
    fn a_refill_deletes_the_nodes_local_replicas_and_no_others() {
        let dir = tempfile::tempdir().unwrap();
        let name = "n1".parse::<NodeName>().unwrap();
        let data = dir.path();
        let successor = NodeFile::new(name.clone());
        let local = &[STORE][..];
        let central = &[STORE, LOG][..];
        fs::create_dir(data.join(REPLICAS)).unwrap();
        place(data, "spaces/s/own", "n1", local, true);
        place(data, "spaces/s/reused", "n1", local, true);
        let kept = [
            ("spaces/s/reused", "n2", local, false),
            ("spaces/s/central", "n1", central, true),
            ("spaces/s/handed-on", "n2", central, true),
            ("spaces/mapping/p0", "n2", central, false),
            ("replicas/p0", "n2", central, false),
            ("log/p0", "n2", central, false),
        ];
        for (path, owner, parts, registered) in kept {
            place(data, path, owner, parts, registered);
        }
        let stale = [METADATA, "log/CURRENT", "replicas/damaged.json"];
        stale.iter().for_each(|file| fs::write(data.join(file), "damaged").unwrap());
        files::save(&data.join(SUCCESSOR), &successor).unwrap();

        finish(data, &name, || Err(io::Error::other("interrupted"))).unwrap_err();
        let opened = DataDir::lock_and_load(data, &name, &Native::shared(), 1 << 20).unwrap();
        opened.log.close();
        assert!(opened.node.id == successor.id && opened.damage.is_none());
        assert!(!data.join("spaces/s/own").join(STORE).exists() && !data.join(METADATA).exists());
        assert!(files::list(&data.join(REPLICAS)).unwrap().is_empty());
        for (path, _, parts, _) in kept {
            assert!(parts.iter().chain(&[MARKER]).all(|part| data.join(path).join(part).exists()), "{path}");
        }

        let refusal =
            DataDir::lock_and_load(&data.join("spaces/s/central"), &name, &Native::shared(), 1 << 20)
                .err()
                .unwrap();
        assert!(refusal.to_string().contains("a replica's directory"), "{refusal}");
    }
}
