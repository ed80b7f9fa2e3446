//! Locks and opens the node's data directory: its identity file and its redo log.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use tiergrid_api::NodeName;
use tiergrid_cluster::StorageError;
use tiergrid_cluster::coordinator::NodeFile;
use tiergrid_cluster::files::{self, DirLock};
use tiergrid_cluster::layout::{LOG, MARKER, METADATA, REPLICAS};
use tiergrid_cluster::replication::{Platform, RedoLog};
use tiergrid_store::Engine;

/// A node's data directory, which is locked for as long as this lives.
pub struct DataDir {
    pub(super) path: PathBuf,
    pub(super) node: NodeFile,
    pub(super) log: RedoLog,
    /// Set if the log on disk is damaged. `log` is then an empty placeholder in memory.
    pub(super) damage: Option<String>,
    _lock: DirLock,
}

impl DataDir {
    /// Opens the directory, and creates a new node identity if it has none.
    pub fn open(
        path: &Path,
        name: &NodeName,
        platform: &Arc<dyn Platform>,
        engine: &Engine,
    ) -> anyhow::Result<Self> {
        // The other half is for the newest records.
        let opened = Self::lock_and_load(path, name, platform, engine.budget().redo_log / 2)?;
        engine.disks().set_data_dir(&opened.path)?;
        Ok(opened)
    }

    pub(super) fn lock_and_load(
        path: &Path,
        name: &NodeName,
        platform: &Arc<dyn Platform>,
        log_memory: usize,
    ) -> anyhow::Result<Self> {
        files::create_dirs(&std::path::absolute(path)?)
            .context("the data directory cannot be made: check --data")?;
        let path = path.canonicalize()?;
        if path.to_str().is_none() {
            bail!("the data directory {path:?} has a name that is not UTF-8: choose another --data");
        }
        let lock = match DirLock::take(&path, &format!("node {name}")) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                bail!("the data directory {error}: stop that process, or choose another --data")
            }
            taken => taken.context("the data directory cannot be written: check --data")?,
        };
        if path.join(MARKER).exists() {
            bail!("{} is a replica's directory: choose another --data", path.display());
        }
        let file = NodeFile::path(&path);
        let log_dir = path.join(LOG);
        super::refill::finish(&path, name, || Ok(RedoLog::create(platform, &log_dir, log_memory)?))?;
        let Some(node) = files::load::<NodeFile>(&file)? else {
            if let Some(left) =
                [METADATA, REPLICAS].iter().map(|name| path.join(name)).find(|left| left.exists())
            {
                bail!(
                    "{} is missing, but {} is there: put the file back, or start with an empty data directory",
                    file.display(),
                    left.display()
                );
            }
            // The log comes first, so that a node that has its file and no log has certainly lost it.
            let log = RedoLog::create(platform, &log_dir, log_memory)?;
            let node = NodeFile::new(name.clone());
            files::save(&file, &node)?;
            return Ok(Self { path, node, log, damage: None, _lock: lock });
        };
        if node.name != *name {
            bail!(
                "the data directory {} belongs to node {}, not {name}: start it with --name {1}, or choose another --data",
                path.display(),
                node.name
            );
        }
        let log = fs::metadata(&log_dir)
            .map_err(|error| StorageError::from(error).at(&log_dir))
            .and_then(|_| RedoLog::open(platform, &log_dir, log_memory));
        let (log, damage) = match log {
            Err(StorageError::Corrupt(damage)) => (RedoLog::volatile(), Some(damage)),
            log => (
                log.context("the redo log cannot be opened: mount its storage, or mend its permissions")?,
                None,
            ),
        };
        Ok(Self { path, node, log, damage, _lock: lock })
    }
}
