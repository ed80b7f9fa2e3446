//! The files that say which replica a directory holds and which node owns it.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use serde::{Deserialize, Serialize};
use tiergrid_api::{NodeName, PartitionId, SpaceName};
use tiergrid_cluster::layout::MARKER;
use tiergrid_cluster::{Epoch, Generation, ReplicaId, files};

use super::take_over;

pub const UNFINISHED_MARKER: &str = "replica.json.unfinished";

/// `replica.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Marker {
    pub space: SpaceName,
    pub partition: PartitionId,
    pub replica: ReplicaId,
    /// The node that last took the directory, at `epoch`. A node with an earlier epoch may not open it.
    pub owner: NodeName,
    pub epoch: Epoch,
    /// The last generation that was started from this copy.
    pub revived: Generation,
    /// Whether an earlier owner may still be running the replica.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub contested: bool,
}

/// `released.json`. It lies among the log's files, so that every build deletes it with them.
#[derive(Serialize, Deserialize)]
pub struct Released {
    /// The epoch of the owner that closed the files.
    pub epoch: Epoch,
}

pub(super) fn refusal(path: &Path, kind: ErrorKind, cause: &str) -> io::Error {
    io::Error::new(kind, format!("{} {cause}", path.display()))
}

pub(super) fn save(path: &Path, marker: &Marker) -> io::Result<()> {
    files::save(&path.join(MARKER), marker)?;
    take_over::check_latest(path, marker.epoch)
}

pub(super) fn check_owner(path: &Path, found: &Marker, wanted: &Marker) -> io::Result<()> {
    if found.replica != wanted.replica {
        let cause = format!(
            "holds another replica, of partition {} of space `{}` on node {}, and is never purged: move it away",
            found.partition, found.space, found.owner
        );
        return Err(refusal(path, ErrorKind::AlreadyExists, &cause));
    }
    if found.epoch > wanted.epoch {
        return Err(refusal(
            path,
            ErrorKind::ResourceBusy,
            &format!("has been taken over by node {}", found.owner),
        ));
    }
    Ok(())
}

/// Whether a directory holds nothing but what a file system or an abandoned claim leaves behind.
pub fn is_vacant(dir: &Path) -> io::Result<bool> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(true),
        entries => entries.map_err(files::at(dir))?,
    };
    for entry in entries {
        let name = entry?.file_name();
        if name != "lost+found" && name != files::LOCK_FILE && name != UNFINISHED_MARKER {
            return Ok(false);
        }
    }
    Ok(true)
}
