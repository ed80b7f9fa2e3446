//! A replica's directory: who it belongs to, and the exclusive right to write it.
//!
//! It holds a marker, the store, a redo log if it is on central storage, and checkpoints in transit. A
//! directory whose marker names another replica, or that has files and no marker, is never touched.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tiergrid_api::{NodeName, PartitionId, SpaceName};
use tiergrid_cluster::files::{self, DirLock};
use tiergrid_cluster::layout::{LOG, MARKER, STORE};
use tiergrid_cluster::{Epoch, Generation, ReplicaId};

use super::roots::is_vacant;

pub const UNFINISHED_MARKER: &str = "replica.json.unfinished";

/// `replica.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Marker {
    pub space: SpaceName,
    pub partition: PartitionId,
    pub replica: ReplicaId,
    /// The node that last took the directory, at `epoch`. One that knows only an earlier epoch keeps out.
    pub owner: NodeName,
    pub epoch: Epoch,
    /// The last generation that was started from this copy.
    pub revived: Generation,
}

pub struct ReplicaDir {
    path: PathBuf,
    marker: Marker,
    _lock: DirLock,
}

fn refusal(path: &Path, kind: ErrorKind, cause: &str) -> io::Error {
    io::Error::new(kind, format!("{} {cause}", path.display()))
}

fn lock(path: &Path, node: &NodeName) -> io::Result<DirLock> {
    DirLock::take(path, &format!("node {node}"))
}

fn check_owner(path: &Path, found: &Marker, wanted: &Marker) -> io::Result<()> {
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

impl ReplicaDir {
    /// Makes the directory of a replica that has never run. It may take the place of `supplants`, a replica
    /// that the cluster has given up.
    pub fn create(path: &Path, marker: Marker, supplants: Option<ReplicaId>) -> io::Result<Self> {
        let check = || match files::load::<Marker>(&path.join(MARKER))? {
            Some(found) if Some(found.replica) == supplants => Ok(()),
            Some(found) => check_owner(path, &found, &marker),
            None if is_vacant(path)? => Ok(()),
            None => Err(refusal(
                path,
                ErrorKind::AlreadyExists,
                "holds other files, which are never purged: move them away",
            )),
        };
        // Once so as to leave not even a lock file in a foreign directory, and again under the lock.
        check()?;
        files::create_dirs(path)?;
        let lock = lock(path, &marker.owner)?;
        check()?;
        [STORE, LOG].iter().try_for_each(|part| files::remove(&path.join(part)))?;
        files::save(&path.join(MARKER), &marker)?;
        Ok(Self { path: path.to_owned(), marker, _lock: lock })
    }

    /// Takes the directory of a replica that has run before, here or on another node.
    pub fn open(path: &Path, wanted: Marker) -> io::Result<Self> {
        let read = || {
            let missing = "is missing or empty, though it held a replica: mount its storage again";
            let found = files::load::<Marker>(&path.join(MARKER))?
                .ok_or_else(|| refusal(path, ErrorKind::NotFound, missing))?;
            check_owner(path, &found, &wanted).map(|()| found)
        };
        read()?;
        let lock = lock(path, &wanted.owner)?;
        let found = read()?;
        let marker = Marker { revived: found.revived, ..wanted };
        if found.epoch != marker.epoch {
            files::save(&path.join(MARKER), &marker)?;
        }
        Ok(Self { path: path.to_owned(), marker, _lock: lock })
    }

    /// Deletes the directory if it is the replica's. One that was stated in the space's settings may be a
    /// mount point, so only what the replica put there goes, and the directory only if it was made for it.
    pub fn delete(path: &Path, replica: ReplicaId, node: &NodeName) -> io::Result<()> {
        let marker = path.join(MARKER);
        let made_for_it = path.to_string_lossy().ends_with(&replica.to_string());
        let is_its = || match files::load::<Marker>(&marker) {
            Err(error) if error.kind() == ErrorKind::InvalidData => Ok(made_for_it),
            found => found.map(|found| found.is_some_and(|found| found.replica == replica)),
        };
        if !is_its()? {
            return Ok(());
        }
        let _lock = lock(path, node)?;
        if is_its()? {
            [STORE, LOG, MARKER, files::LOCK_FILE]
                .iter()
                .try_for_each(|part| files::remove(&path.join(part)))?;
        }
        if made_for_it {
            // These fail if something else is in them, which is then left alone.
            let _ =
                std::fs::remove_dir(path).and_then(|()| path.parent().map_or(Ok(()), std::fs::remove_dir));
        }
        Ok(())
    }

    /// Whether `node` was the last to take the replica's directory.
    pub fn is_owned_by(path: &Path, replica: ReplicaId, node: &NodeName) -> io::Result<bool> {
        let marker = files::load::<Marker>(&path.join(MARKER))?;
        Ok(marker.is_some_and(|marker| marker.replica == replica && marker.owner == *node))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn store(&self) -> PathBuf {
        self.path.join(STORE)
    }

    pub fn log(&self) -> PathBuf {
        self.path.join(LOG)
    }

    pub fn revived(&self) -> Generation {
        self.marker.revived
    }

    pub fn note_revived(&mut self, generation: Generation) -> io::Result<()> {
        let marker = Marker { revived: generation, ..self.marker.clone() };
        files::save(&self.path.join(MARKER), &marker)?;
        self.marker = marker;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marker(replica: u64, owner: &str, epoch: u64) -> Marker {
        let (space, owner) = ("s".parse().unwrap(), owner.parse().unwrap());
        Marker {
            space,
            partition: PartitionId(0),
            replica: replica.into(),
            owner,
            epoch: Epoch(epoch),
            revived: Generation(0),
        }
    }

    fn refused(outcome: io::Result<ReplicaDir>) -> String {
        outcome.err().expect("a refusal").to_string()
    }

    #[test]
    fn a_directory_has_one_writer_and_never_goes_back_to_an_earlier_owner() {
        let dir = tempfile::tempdir().unwrap();
        let first = ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap();
        assert!(refused(ReplicaDir::open(dir.path(), marker(1, "b", 1))).contains("in use by node a"));
        drop(first);
        drop(ReplicaDir::open(dir.path(), marker(1, "b", 1)).unwrap());
        assert!(refused(ReplicaDir::open(dir.path(), marker(1, "a", 0))).contains("taken over by node b"));
        assert!(
            refused(ReplicaDir::create(dir.path(), marker(1, "a", 0), None)).contains("taken over by node b")
        );
    }

    #[test]
    fn what_is_not_the_replicas_is_refused_and_left_as_it_is() {
        let dir = tempfile::tempdir().unwrap();
        assert!(refused(ReplicaDir::open(dir.path(), marker(1, "a", 0))).contains("missing or empty"));
        std::fs::write(dir.path().join(STORE), "mine").unwrap();
        assert!(refused(ReplicaDir::create(dir.path(), marker(1, "a", 0), None)).contains("other files"));
        ReplicaDir::delete(dir.path(), 1.into(), &"a".parse().unwrap()).unwrap();
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);

        let other = dir.path().join("other");
        drop(ReplicaDir::create(&other, marker(2, "a", 0), None).unwrap());
        assert!(refused(ReplicaDir::create(&other, marker(1, "a", 0), None)).contains("another replica"));
        ReplicaDir::delete(&other, 1.into(), &"a".parse().unwrap()).unwrap();
        ReplicaDir::open(&other, marker(2, "a", 0)).unwrap();
    }
}
