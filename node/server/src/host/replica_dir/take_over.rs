//! Putting a directory on central storage out of its former owner's reach.
//!
//! An owner that was paused or cut off may wake at any time, with its files open and its lock long gone. Its
//! [fence](tiergrid_cluster::replication::Fence) keeps it from answering, but RocksDB's own threads would still append
//! to its files, create some and delete others. So the new owner moves into a new subdirectory, `epoch-N`: table files
//! never change and are linked, all others are copied, and the old place is removed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tiergrid_cluster::Epoch;
use tiergrid_cluster::files::{self, UNFINISHED, at};
use tiergrid_cluster::layout::{EPOCH_PREFIX, LOG, STORE};

/// The ending of the empty file by which an owner claims the directory.
const CLAIM: &str = ".claim";

/// What an owner has made in a replica's directory under its epoch: a claim, or a subdirectory that may be unfinished.
struct EpochEntry {
    epoch: Epoch,
    holds_files: bool,
    path: PathBuf,
}

fn epoch_entries(dir: &Path) -> io::Result<Vec<EpochEntry>> {
    let parse = |path: PathBuf| {
        let rest = path.file_name()?.to_str()?.strip_prefix(EPOCH_PREFIX)?;
        let number = rest.split('.').next()?;
        Some(EpochEntry { epoch: Epoch(number.parse().ok()?), holds_files: number == rest, path })
    };
    let entries = fs::read_dir(dir).map_err(at(dir))?;
    entries.filter_map(|entry| entry.map(|it| parse(it.path())).map_err(at(dir)).transpose()).collect()
}

/// Where a replica's directory has its store, and its log if it has one of its own.
pub fn files_dir(dir: &Path) -> io::Result<PathBuf> {
    let epoch_entries = if dir.is_dir() { epoch_entries(dir)? } else { Vec::new() };
    let newest = epoch_entries.into_iter().filter(|entry| entry.holds_files).max_by_key(|entry| entry.epoch);
    Ok(newest.map_or_else(|| dir.to_owned(), |entry| entry.path))
}

/// Leaves a claim that no earlier owner can overwrite, as it could the marker.
pub(super) fn claim(dir: &Path, epoch: Epoch) -> io::Result<()> {
    let path = dir.join(format!("{EPOCH_PREFIX}{epoch}{CLAIM}"));
    File::create(&path).and_then(|file| file.sync_all()).map_err(at(&path))?;
    files::sync_dir(dir)
}

/// Fails if an owner after `epoch` has been at the directory.
pub(super) fn check_latest(dir: &Path, epoch: Epoch) -> io::Result<()> {
    if epoch_entries(dir)?.iter().any(|entry| entry.epoch > epoch) {
        let message = format!("{} has been taken over by another node", dir.display());
        return Err(io::Error::new(ErrorKind::ResourceBusy, message));
    }
    Ok(())
}

/// Removes what the owners before `epoch` have left, but for `home`. That of later ones is never touched, since the
/// caller may have been paused and overtaken.
pub(super) fn remove_earlier(dir: &Path, epoch: Epoch, current: &Path) -> io::Result<()> {
    let first = [STORE, LOG].map(|part| dir.join(part)).into_iter().filter(|_| current != dir);
    let earlier =
        epoch_entries(dir)?.into_iter().filter(|entry| entry.epoch < epoch && entry.path != current);
    first.chain(earlier.map(|entry| entry.path)).try_for_each(|path| files::remove(&path))
}

/// Removes every store, log and claim.
pub(super) fn remove_all(dir: &Path) -> io::Result<()> {
    let later = epoch_entries(dir)?.into_iter().map(|entry| entry.path);
    [STORE, LOG].map(|part| dir.join(part)).into_iter().chain(later).try_for_each(|path| files::remove(&path))
}

/// Everything beneath the log and the store, the log first, with the sizes of the files.
fn inventory(current: &Path) -> io::Result<BTreeMap<PathBuf, Option<u64>>> {
    let walk = [LOG, STORE].into_iter().flat_map(|part| walkdir::WalkDir::new(current.join(part)));
    let describe = |entry: walkdir::Result<walkdir::DirEntry>| {
        let entry = entry?;
        let size = entry.file_type().is_file().then(|| entry.metadata()).transpose()?.map(|it| it.len());
        Ok((entry.path().strip_prefix(current).map_err(io::Error::other)?.to_owned(), size))
    };
    walk.map(describe).collect()
}

/// Moves the files of a replica's directory into the subdirectory of `epoch`, and gives that.
pub(super) fn move_files(dir: &Path, epoch: Epoch) -> io::Result<PathBuf> {
    let current = files_dir(dir)?;
    check_latest(dir, epoch)?;
    let target = dir.join(format!("{EPOCH_PREFIX}{epoch}"));
    if current != target {
        let draft = dir.join(format!("{EPOCH_PREFIX}{epoch}{UNFINISHED}"));
        files::remove(&draft)?;
        let listed = inventory(&current)?;
        let copied = copy(&current, &draft, &listed);
        if inventory(&current)? != listed {
            let message = format!("{} is still being written by its last owner", dir.display());
            return Err(io::Error::new(ErrorKind::ResourceBusy, message));
        }
        copied?;
        fs::rename(&draft, &target).map_err(at(&target))?;
        files::sync_dir(dir)?;
    }
    Ok(target)
}

fn copy(from: &Path, to: &Path, listed: &BTreeMap<PathBuf, Option<u64>>) -> io::Result<()> {
    fs::create_dir(to).map_err(at(to))?;
    for (path, size) in listed {
        let source = from.join(path);
        let target = to.join(path);
        let made = match size {
            None => fs::create_dir(&target),
            Some(_) if path.extension().is_some_and(|extension| extension == "sst") => {
                fs::hard_link(&source, &target)
            }
            Some(_) => fs::copy(&source, &target).and_then(|_| File::open(&target)?.sync_all()),
        };
        made.map_err(at(&source))?;
    }
    let dirs = listed.iter().filter(|(_, size)| size.is_none()).map(|(path, _)| to.join(path));
    dirs.chain([to.to_owned()]).try_for_each(|dir| files::sync_dir(&dir))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn nothing_that_the_former_owner_does_reaches_the_moved_files() {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        for file in ["log/1.log", "store/db/2.sst"] {
            fs::create_dir_all(dir.join(file).parent().unwrap()).unwrap();
            fs::write(dir.join(file), file).unwrap();
        }
        let mut left_open = File::options().append(true).open(dir.join("log/1.log")).unwrap();
        fs::create_dir(dir.join("epoch-3.unfinished")).unwrap();
        assert_eq!(files_dir(dir).unwrap(), dir);

        for epoch in [Epoch(9), Epoch(10), Epoch(10)] {
            let current = move_files(dir, epoch).unwrap();
            remove_earlier(dir, epoch, &current).unwrap();
            left_open.write_all(b"late").unwrap();
            assert_eq!(files_dir(dir).unwrap(), current);
            assert_eq!(fs::read_dir(dir).unwrap().count(), 1);
            for file in ["log/1.log", "store/db/2.sst"] {
                assert_eq!(fs::read_to_string(current.join(file)).unwrap(), file);
            }
        }
    }

    #[test]
    fn an_owner_that_was_overtaken_removes_nothing_of_its_successors() {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        [STORE, LOG].iter().for_each(|part| fs::create_dir(dir.join(part)).unwrap());
        let overtaken = move_files(dir, Epoch(1)).unwrap();
        let current = move_files(dir, Epoch(2)).unwrap();
        claim(dir, Epoch(3)).unwrap();

        remove_earlier(dir, Epoch(1), &overtaken).unwrap();
        assert!(current.join(STORE).exists() && check_latest(dir, Epoch(2)).is_err());
        assert_eq!(move_files(dir, Epoch(1)).unwrap_err().kind(), ErrorKind::ResourceBusy);
        remove_all(dir).unwrap();
        assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
    }
}
