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

/// The subdirectories of a replica's directory, with the epoch of each that is complete.
fn epoch_dirs(dir: &Path) -> io::Result<Vec<(Option<Epoch>, PathBuf)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).map_err(at(dir))? {
        let path = entry.map_err(at(dir))?.path();
        if let Some(rest) = path.file_name().and_then(|name| name.to_str()?.strip_prefix(EPOCH_PREFIX)) {
            found.push((rest.parse().ok().map(Epoch), path));
        }
    }
    Ok(found)
}

/// The epoch at which the files were last moved, if they ever were, and where they are.
pub(super) fn newest(dir: &Path) -> io::Result<(Option<Epoch>, PathBuf)> {
    let complete = epoch_dirs(dir)?.into_iter().filter(|(epoch, _)| epoch.is_some());
    Ok(complete.max().unwrap_or((None, dir.to_owned())))
}

/// Where a replica's directory has its store, and its log if it has one of its own.
pub fn files_of(dir: &Path) -> io::Result<PathBuf> {
    if dir.is_dir() { newest(dir).map(|(_, files)| files) } else { Ok(dir.to_owned()) }
}

/// Removes every store and log in a replica's directory but those in `keep`.
pub(super) fn remove_others(dir: &Path, keep: Option<&Path>) -> io::Result<()> {
    let own = [STORE, LOG].map(|part| dir.join(part)).into_iter().filter(|_| keep != Some(dir));
    let moved = epoch_dirs(dir)?.into_iter().map(|(_, path)| path).filter(|path| Some(&**path) != keep);
    own.chain(moved).try_for_each(|path| files::remove(&path))
}

/// Everything beneath the log and the store, the log first, with the sizes of the files.
fn inventory(home: &Path) -> io::Result<BTreeMap<PathBuf, Option<u64>>> {
    let walk = [LOG, STORE].into_iter().flat_map(|part| walkdir::WalkDir::new(home.join(part)));
    let describe = |entry: walkdir::Result<walkdir::DirEntry>| {
        let entry = entry?;
        let size = entry.file_type().is_file().then(|| entry.metadata()).transpose()?.map(|it| it.len());
        Ok((entry.path().strip_prefix(home).map_err(io::Error::other)?.to_owned(), size))
    };
    walk.map(describe).collect()
}

/// Moves the files of a replica's directory into the subdirectory of `epoch`, and gives that.
pub(super) fn move_files(dir: &Path, epoch: Epoch) -> io::Result<PathBuf> {
    let home = files_of(dir)?;
    let target = dir.join(format!("{EPOCH_PREFIX}{epoch}"));
    if home != target {
        let draft = dir.join(format!("{EPOCH_PREFIX}{epoch}{UNFINISHED}"));
        files::remove(&draft)?;
        let listed = inventory(&home)?;
        let copied = copy(&home, &draft, &listed);
        if inventory(&home)? != listed {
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
        let (source, target) = (from.join(path), to.join(path));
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
        assert_eq!(files_of(dir).unwrap(), dir);

        for epoch in [Epoch(9), Epoch(10), Epoch(10)] {
            let home = move_files(dir, epoch).unwrap();
            remove_others(dir, Some(&home)).unwrap();
            left_open.write_all(b"late").unwrap();
            assert_eq!(files_of(dir).unwrap(), home);
            assert_eq!(fs::read_dir(dir).unwrap().count(), 1);
            for file in ["log/1.log", "store/db/2.sst"] {
                assert_eq!(fs::read_to_string(home.join(file)).unwrap(), file);
            }
        }
    }
}
