//! The list of replicas that this node has started, one small file each.
//!
//! It is how a node tells a replica that it has yet to create from one whose directory has gone missing, and
//! how it finds the directories of replicas that were taken from it while it was down.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use tiergrid_api::NodeName;
use tiergrid_cluster::layout::{LOG, REPLICAS};
use tiergrid_cluster::{ReplicaId, Revision, SpaceId, files};
use tracing::warn;

use super::Host;
use super::replica_dir::ReplicaDir;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    pub id: ReplicaId,
    pub space: SpaceId,
    /// Relative if it lies in the data directory, which may be moved.
    pub path: PathBuf,
    /// Older metadata than this says nothing about the replica.
    pub since: Revision,
    /// While the replica runs without fsync: the boot whose page cache holds its log. After another boot, the log may
    /// have lost records.
    pub unsynced_in: Option<Boot>,
}

/// One boot of the machine, and so one lifetime of its page cache.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Boot(String);

impl Boot {
    /// Where the system does not tell, every start of the node counts as a new boot.
    pub fn current() -> Self {
        static BOOT: LazyLock<String> =
            LazyLock::new(|| match fs::read_to_string("/proc/sys/kernel/random/boot_id") {
                Ok(id) => id.trim().to_owned(),
                Err(_) => format!("{:032x}", rand::random::<u128>()),
            });
        Self(BOOT.clone())
    }
}

pub struct Registry {
    dir: PathBuf,
}

impl Registry {
    pub fn open(data: &Path) -> io::Result<(Self, HashMap<ReplicaId, Registration>)> {
        let dir = data.join(REPLICAS);
        files::create_dirs(&dir)?;
        Ok((Self { dir }, Self::read(data)?))
    }

    pub fn read(data: &Path) -> io::Result<HashMap<ReplicaId, Registration>> {
        let mut found = HashMap::new();
        for file in Self::list(data)? {
            found.extend(
                files::load::<Registration>(&file)?.map(|registration| (registration.id, registration)),
            );
        }
        Ok(found)
    }

    fn list(data: &Path) -> io::Result<Vec<PathBuf>> {
        let mut all = files::list(&data.join(REPLICAS))?;
        all.retain(|file| file.extension().is_some_and(|extension| extension == "json"));
        Ok(all)
    }

    fn file(&self, id: ReplicaId) -> PathBuf {
        self.dir.join(format!("{id}.json"))
    }

    pub fn save(&self, registration: &Registration) -> io::Result<()> {
        files::save(&self.file(registration.id), registration)
    }

    pub fn remove(&self, id: ReplicaId) -> io::Result<()> {
        files::remove(&self.file(id))
    }
}

impl Host {
    /// Deletes the replicas that are of no use without a stopped node's redo log. One with a log of its own is on
    /// central storage, and may be another node's by now. In doubt a replica stays, which costs only disk space.
    pub fn delete_local_replicas(data: &Path, node: &NodeName) -> io::Result<()> {
        let delete = |file: &Path| -> io::Result<()> {
            let Some(Registration { id, path, .. }) = files::load(file)? else { return Ok(()) };
            let path = data.join(path);
            if super::files_dir(&path)?.join(LOG).try_exists()? {
                Ok(())
            } else {
                ReplicaDir::delete(&path, id, node)
            }
        };
        // A node that never got as far as running replicas has no list.
        files::create_dirs(&data.join(REPLICAS))?;
        for file in Registry::list(data)? {
            if let Err(error) = delete(&file) {
                warn!(%error, "a replica from before the refill is left on the disk");
            }
        }
        Ok(())
    }
}
