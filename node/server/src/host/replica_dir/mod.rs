//! A replica's directory: who it belongs to, and the exclusive right to write it.
//!
//! It holds a marker, the store, a redo log if it is on central storage, and checkpoints in transit. A
//! directory whose marker names another replica, or that has files and no marker, is never touched.
//!
//! On central storage the lock is only the first guard. The marker is a new owner's claim, which the old one's
//! [`Fence`] finds. Unless the old one has left word that it let go, the new one waits out that fence's lease, and then
//! [moves the files](take_over).
//!
//! A node that is paused between reading the marker and saving it would overwrite a later claim. So each also leaves its
//! claim in a file of its own, and looks for later ones after every save.

mod take_over;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tiergrid_api::{NodeName, PartitionId, SpaceName};
use tiergrid_cluster::files::{self, DirLock};
use tiergrid_cluster::layout::{LOG, MARKER, RELEASED, STORE};
use tiergrid_cluster::replication::Fence;
use tiergrid_cluster::version::{ClusterVersion, V2};
use tiergrid_cluster::{Epoch, Generation, ReplicaId};

pub use self::take_over::files_dir;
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
    /// Whether an earlier owner may still be running the replica.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub contested: bool,
}

/// `released.json`. It lies among the log's files, so that every build deletes it with them.
#[derive(Serialize, Deserialize)]
pub struct Released {
    /// The owner's.
    pub epoch: Epoch,
}

pub struct ReplicaDir {
    path: PathBuf,
    /// Where the store and the log are.
    home: PathBuf,
    /// When this node's claim was certainly in the marker.
    claimed: Instant,
    marker: Marker,
    lock: Option<DirLock>,
}

fn refusal(path: &Path, kind: ErrorKind, cause: &str) -> io::Error {
    io::Error::new(kind, format!("{} {cause}", path.display()))
}

fn lock(path: &Path, node: &NodeName) -> io::Result<DirLock> {
    DirLock::take(path, &format!("node {node}"))
}

fn save(path: &Path, marker: &Marker) -> io::Result<()> {
    files::save(&path.join(MARKER), marker)?;
    take_over::check_latest(path, marker.epoch)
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
            home: path.to_owned(),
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
            // The first build would leave that file behind when it deletes the replica.
            if version >= V2 {
                take_over::claim(path, marker.epoch)?;
            }
            save(path, &marker)?;
        }
        let claimed = Instant::now();
        let home = take_over::files_dir(path)?;
        // An owner that takes its word back looks at the marker afterwards, so one of the two sees the other.
        let released_file = home.join(LOG).join(RELEASED);
        let released = files::load::<Released>(&released_file).ok().flatten();
        if changes_hands && !found.contested && released.is_some_and(|released| released.epoch == found.epoch)
        {
            marker.contested = false;
            save(path, &marker)?;
        }
        if released_file.try_exists()? {
            files::remove(&released_file)?;
            files::sync_dir(&home.join(LOG))?;
        }
        Ok(Self { path: path.to_owned(), home, claimed, marker, lock: Some(lock) })
    }

    /// Saves the lock's descriptor. It is only for a directory that the data directory's lock guards too.
    pub fn unlock(&mut self) {
        drop(self.lock.take());
    }

    /// If an earlier owner may still be running the replica: when its lease has certainly ended.
    pub fn contested_until(&self) -> Option<Instant> {
        self.marker.contested.then(|| self.claimed + Fence::TAKE_OVER_DELAY)
    }

    /// Ends a contest whose time is over. The files stay where they are unless `may_move`, since the first build would
    /// not find them.
    pub fn finish_take_over(&mut self, may_move: bool) -> io::Result<()> {
        if self.marker.contested {
            let fence = self.fence();
            fence.check()?;
            if may_move {
                self.home = take_over::move_files(&self.path, self.marker.epoch)?;
            }
            fence.check()?;
            self.update(Marker { contested: false, ..self.marker.clone() })?;
        }
        // A server may keep what the old owner has open. It is only room, and goes at the next start or with the replica.
        let remove = |()| take_over::remove_earlier(&self.path, self.marker.epoch, &self.home);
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

    /// Leaves word that the replica's files are closed, which spares the next owner its wait.
    pub fn record_released(&self) -> io::Result<()> {
        self.fence().check()?;
        files::save(&self.log().join(RELEASED), &Released { epoch: self.marker.epoch })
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
        self.home.join(STORE)
    }

    pub fn log(&self) -> PathBuf {
        self.home.join(LOG)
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

#[cfg(test)]
mod tests {
    use super::*;
    use tiergrid_cluster::version::NEWEST;

    fn marker(replica: u64, owner: &str, epoch: u64) -> Marker {
        let space = "s".parse().unwrap();
        let owner = owner.parse().unwrap();
        Marker {
            space,
            partition: PartitionId(0),
            replica: replica.into(),
            owner,
            epoch: Epoch(epoch),
            revived: Generation(0),
            contested: false,
        }
    }

    fn refused(outcome: io::Result<ReplicaDir>) -> String {
        outcome.err().expect("a refusal").to_string()
    }

    #[test]
    fn a_directory_has_one_writer_and_never_goes_back_to_an_earlier_owner() {
        let dir = tempfile::tempdir().unwrap();
        let first = ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap();
        assert!(
            refused(ReplicaDir::open(dir.path(), marker(1, "b", 1), NEWEST)).contains("in use by node a")
        );
        drop(first);
        drop(ReplicaDir::open(dir.path(), marker(1, "b", 1), NEWEST).unwrap());
        assert!(
            refused(ReplicaDir::open(dir.path(), marker(1, "a", 0), NEWEST)).contains("taken over by node b")
        );
        assert!(
            refused(ReplicaDir::create(dir.path(), marker(1, "a", 0), None)).contains("taken over by node b")
        );
    }

    #[test]
    fn a_directory_is_contested_until_its_last_owner_has_let_go_or_has_been_shut_out() {
        let dir = tempfile::tempdir().unwrap();
        let open = |owner, epoch| ReplicaDir::open(dir.path(), marker(1, owner, epoch), NEWEST).unwrap();
        let first = ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap();
        [first.store(), first.log()].iter().for_each(|part| std::fs::create_dir(part).unwrap());
        first.record_released().unwrap();
        assert!(first.log().join(RELEASED).exists());
        drop(first);
        let second = open("b", 1);
        assert!(second.contested_until().is_none());

        // The server has taken the lock away.
        std::fs::remove_file(dir.path().join(files::LOCK_FILE)).unwrap();
        assert!(open("c", 2).contested_until().is_some());
        assert!(second.fence().check().is_err() && second.record_released().is_err());
        let mut third = open("c", 2);
        assert!(third.contested_until().is_some(), "a restart does not end the contest");
        third.finish_take_over(true).unwrap();
        assert!(third.contested_until().is_none() && third.store().exists() && !second.store().exists());
    }

    #[test]
    fn a_marker_that_a_paused_node_saves_late_hides_no_later_claim() {
        let dir = tempfile::tempdir().unwrap();
        let open = |owner, epoch| ReplicaDir::open(dir.path(), marker(1, owner, epoch), NEWEST);
        drop(ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap());
        let overtaken = open("c", 2).unwrap().fence();
        let latest = open("d", 3).unwrap().fence();

        // This node read the marker before either of those.
        assert_eq!(save(dir.path(), &marker(1, "b", 1)).unwrap_err().kind(), ErrorKind::ResourceBusy);
        assert!(refused(open("b", 1)).contains("taken over") && refused(open("c", 2)).contains("taken over"));
        assert!(overtaken.check().is_err());
        latest.check().unwrap();
    }

    #[test]
    fn claims_are_left_only_under_a_version_whose_builds_remove_them() {
        let dir = tempfile::tempdir().unwrap();
        let files_after = |epoch, version| {
            let mut taken = ReplicaDir::open(dir.path(), marker(1, "b", epoch), version).unwrap();
            taken.finish_take_over(false).unwrap();
            std::fs::read_dir(dir.path()).unwrap().count()
        };
        drop(ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap());
        assert_eq!(
            [files_after(1, ClusterVersion(1)), files_after(2, NEWEST), files_after(3, NEWEST)],
            [2, 3, 3]
        );
        ReplicaDir::delete(dir.path(), 1.into(), &"b".parse().unwrap()).unwrap();
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
    }

    #[test]
    fn what_is_not_the_replicas_is_refused_and_left_as_it_is() {
        let dir = tempfile::tempdir().unwrap();
        assert!(
            refused(ReplicaDir::open(dir.path(), marker(1, "a", 0), NEWEST)).contains("missing or empty")
        );
        std::fs::write(dir.path().join(STORE), "mine").unwrap();
        assert!(refused(ReplicaDir::create(dir.path(), marker(1, "a", 0), None)).contains("other files"));
        ReplicaDir::delete(dir.path(), 1.into(), &"a".parse().unwrap()).unwrap();
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);

        let other = dir.path().join("other");
        drop(ReplicaDir::create(&other, marker(2, "a", 0), None).unwrap());
        assert!(refused(ReplicaDir::create(&other, marker(1, "a", 0), None)).contains("another replica"));
        ReplicaDir::delete(&other, 1.into(), &"a".parse().unwrap()).unwrap();
        ReplicaDir::open(&other, marker(2, "a", 0), NEWEST).unwrap();
    }
}
