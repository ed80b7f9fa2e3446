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
use tiergrid_cluster::layout::REPLICAS;
use tiergrid_cluster::{ReplicaId, Revision, SpaceId, files};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    pub id: ReplicaId,
    pub space: SpaceId,
    /// Relative if it lies in the data directory, which may be moved.
    pub path: PathBuf,
    /// Older metadata than this says nothing about the replica.
    pub since: Revision,
    /// While the replica has log that may not be on the disk: the boot of the host that was given it.
    pub unsynced_in: Option<Boot>,
}

/// One run of the host's operating system, and so of its page cache.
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
        let (dir, mut found) = (data.join(REPLICAS), HashMap::new());
        for entry in fs::read_dir(&dir).map_err(files::at(&dir))? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "json") {
                found.extend(
                    files::load::<Registration>(&path)?.map(|registration| (registration.id, registration)),
                );
            }
        }
        Ok(found)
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
