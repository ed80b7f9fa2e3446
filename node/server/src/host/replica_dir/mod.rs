//! A replica's directory: who owns it, and the exclusive right to write it.
//!
//! It holds a marker, the store, a redo log if it is on central storage, and checkpoints in transit.
//!
//! On central storage the lock may be lost unnoticed. So a new owner also writes its claim into the marker, where the old
//! owner's [`Fence`] finds it. Unless the old owner recorded that it closed the files, the new one waits for that fence's
//! lease to end, and then [moves the files](take_over).
//!
//! A node that is paused between reading the marker and saving it would overwrite a later claim. So each owner also leaves
//! its claim in a file of its own, and looks for later ones after every save.
//!
//! Invariants:
//! - A directory that holds another live replica, or files and no marker, is never touched.
//! - A directory never goes back to an owner with an earlier epoch.

mod marker;
mod take_over;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Instant;

use tiergrid_api::NodeName;
use tiergrid_cluster::files::{self, DirLock};
use tiergrid_cluster::layout::{LOG, MARKER, RELEASED, STORE};
use tiergrid_cluster::replication::Fence;
use tiergrid_cluster::version::{ClusterVersion, V2};
use tiergrid_cluster::{Generation, ReplicaId, StorageError};

pub use self::marker::{Marker, Released, UNFINISHED_MARKER, is_vacant};
use self::marker::{check_owner, refusal, save};
pub use self::take_over::files_dir;

pub struct ReplicaDir {
    path: PathBuf,
    /// Where the store and the log are.
    files_dir: PathBuf,
    /// When this node's claim was certainly in the marker.
    claimed: Instant,
    marker: Marker,
    lock: Option<DirLock>,
}

fn lock(path: &Path, node: &NodeName) -> io::Result<DirLock> {
    DirLock::take(path, &format!("node {node}"))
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
        if supplants.is_some() {
            take_over::remove_all(path)?;
        } else {
            // If this node is paused here and overtaken, the files that are moved meanwhile are not its to delete.
            take_over::check_latest(path, marker.epoch)?;
            [STORE, LOG].iter().try_for_each(|part| files::remove(&path.join(part)))?;
        }
        files::save(&path.join(MARKER), &marker)?;
        Ok(Self {
            path: path.to_owned(),
            files_dir: path.to_owned(),
            claimed: Instant::now(),
            marker,
            lock: Some(lock),
        })
    }

    /// Takes the directory of a replica that has run before, here or on another node.
    pub fn open(path: &Path, wanted: Marker, version: ClusterVersion) -> io::Result<Self> {
        let read = || {
            let missing = "is missing or empty, though it held a replica: mount its storage again";
            let found = files::load::<Marker>(&path.join(MARKER))?
                .ok_or_else(|| refusal(path, ErrorKind::NotFound, missing))?;
            check_owner(path, &found, &wanted).map(|()| found)
        };
        read()?;
        let lock = lock(path, &wanted.owner)?;
        let found = read()?;
        let changes_hands = found.epoch != wanted.epoch;
        take_over::check_latest(path, wanted.epoch)?;
        let mut marker =
            Marker { revived: found.revived, contested: found.contested || changes_hands, ..wanted };
        if changes_hands {
            // Builds of cluster version 1 would leave the claim's file behind when they delete the replica.
            if version >= V2 {
                take_over::claim(path, marker.epoch)?;
            }
            save(path, &marker)?;
        }
        let claimed = Instant::now();
        let files_dir = take_over::files_dir(path)?;
        // An old owner that reopens the directory removes this file and then checks the marker, so one of the two sees
        // the other.
        let released_file = files_dir.join(LOG).join(RELEASED);
        let released = files::load::<Released>(&released_file).ok().flatten();
        if changes_hands && !found.contested && released.is_some_and(|released| released.epoch == found.epoch)
        {
            marker.contested = false;
            save(path, &marker)?;
        }
        if released_file.try_exists()? {
            files::remove(&released_file)?;
            files::sync_dir(&files_dir.join(LOG))?;
        }
        Ok(Self { path: path.to_owned(), files_dir, claimed, marker, lock: Some(lock) })
    }

    /// Gives up the lock, to save a file descriptor. Only for a directory that the data directory's lock guards too.
    pub fn unlock(&mut self) {
        drop(self.lock.take());
    }

    /// If an earlier owner may still be running the replica: when its lease has certainly ended.
    pub fn contested_until(&self) -> Option<Instant> {
        self.marker.contested.then(|| self.claimed + Fence::TAKE_OVER_DELAY)
    }

    /// Call this after [`Self::contested_until`] has passed. The files are moved only if `may_move`, since builds of
    /// cluster version 1 would not find them.
    pub fn finish_take_over(&mut self, may_move: bool) -> io::Result<()> {
        if self.marker.contested {
            let fence = self.fence();
            fence.check()?;
            if may_move {
                self.files_dir = take_over::move_files(&self.path, self.marker.epoch)?;
            }
            fence.check()?;
            self.update(Marker { contested: false, ..self.marker.clone() })?;
        }
        // A file server may refuse to delete what the old owner has open. That costs only disk space, until the next
        // start or the replica's deletion.
        let remove = |()| take_over::remove_earlier(&self.path, self.marker.epoch, &self.files_dir);
        let _ = self.fence().check().and_then(remove);
        Ok(())
    }

    /// What tells this owner that another has claimed the directory.
    pub fn fence(&self) -> Fence {
        let path = self.path.clone();
        let own = self.marker.clone();
        Fence::new(move || match files::load::<Marker>(&path.join(MARKER)) {
            Ok(Some(found)) => {
                check_owner(&path, &found, &own)?;
                // An earlier owner has overwritten it, and with it perhaps a later claim.
                if found.epoch < own.epoch { take_over::check_latest(&path, own.epoch) } else { Ok(()) }
            }
            Ok(None) => Err(refusal(&path, ErrorKind::NotFound, "has gone missing: mount its storage again")),
            // What cannot be read is no proof of damage to the replica.
            Err(error) => Err(io::Error::other(error.to_string())),
        })
    }

    /// Records that the replica's files are closed, which spares the next owner its wait.
    pub fn record_released(&self) -> io::Result<()> {
        self.fence().check()?;
        files::save(&self.log().join(RELEASED), &Released { epoch: self.marker.epoch })
    }

    /// Deletes the directory if it is the replica's. One that was stated in the space's settings may be a
    /// mount point, so only what the replica put there goes, and the directory only if it was made for it.
    pub fn delete(path: &Path, replica: ReplicaId, node: &NodeName) -> io::Result<()> {
        let marker = path.join(MARKER);
        let made_for_it = path.to_string_lossy().ends_with(&replica.to_string());
        let is_its = || match files::load::<Marker>(&marker).map_err(StorageError::from) {
            Err(StorageError::Corrupt(_)) => Ok(made_for_it),
            found => found.map(|found| found.is_some_and(|found| found.replica == replica)),
        };
        if !is_its()? {
            return Ok(());
        }
        let _lock = lock(path, node)?;
        if is_its()? {
            take_over::remove_all(path)?;
            [MARKER, files::LOCK_FILE].iter().try_for_each(|part| files::remove(&path.join(part)))?;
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
        self.files_dir.join(STORE)
    }

    pub fn log(&self) -> PathBuf {
        self.files_dir.join(LOG)
    }

    pub fn revived(&self) -> Generation {
        self.marker.revived
    }

    pub fn record_revived(&mut self, generation: Generation) -> io::Result<()> {
        self.fence().check()?;
        self.update(Marker { revived: generation, ..self.marker.clone() })
    }

    fn update(&mut self, marker: Marker) -> io::Result<()> {
        save(&self.path, &marker)?;
        self.marker = marker;
        Ok(())
    }
}
