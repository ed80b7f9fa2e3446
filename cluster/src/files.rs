//! Small files that are replaced atomically and carry a format version, and directory locks.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::StorageError;

/// The format version of directories and the small files in them.
pub const FORMAT: u32 = 1;

/// Returns a function that puts `path` before an error's message, for `map_err`.
pub fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Makes a directory's list of files durable.
pub fn sync_dir(dir: &Path) -> io::Result<()> {
    let dir = if dir.as_os_str().is_empty() { Path::new(".") } else { dir };
    File::open(dir).and_then(|file| file.sync_all()).map_err(at(dir))
}

/// Creates a directory and its missing parents, durably.
pub fn create_dirs(dir: &Path) -> io::Result<()> {
    let Some(parent) = dir.parent().filter(|_| !dir.is_dir()) else { return Ok(()) };
    create_dirs(parent)?;
    fs::create_dir_all(dir).map_err(at(dir))?;
    sync_dir(parent)
}

/// The files in a directory by name, without the directories in it.
pub fn list(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(dir).map_err(at(dir))?.map(|entry| entry.map(|it| it.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>().map_err(at(dir))?;
    paths.retain(|path| !path.is_dir());
    paths.sort_unstable();
    Ok(paths)
}

/// Removes a directory with all in it, or a file. One that is not there is no error.
pub fn remove(path: &Path) -> io::Result<()> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(at(path)(error)),
        _ => Ok(()),
    }
}

/// The ending of a file that is being written and has not yet replaced the real one.
pub const UNFINISHED: &str = ".unfinished";

/// Replaces a file, so that after a crash it has either its old or its new contents.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut unfinished = path.as_os_str().to_owned();
    unfinished.push(UNFINISHED);
    let write = || {
        let mut file = File::create(&unfinished)?;
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&unfinished, path)
    };
    write().map_err(at(path))?;
    path.parent().map_or(Ok(()), sync_dir)
}

#[derive(Serialize)]
struct Versioned<'a, T> {
    format: u32,
    #[serde(flatten)]
    value: &'a T,
}

/// The JSON of `value`, which must be a struct, with the format version as one more field.
fn to_json<T: Serialize>(value: &T) -> Vec<u8> {
    let mut json =
        serde_json::to_vec_pretty(&Versioned { format: FORMAT, value }).expect("the type suits JSON");
    json.push(b'\n');
    json
}

/// Reads what [`to_json`] wrote.
fn from_json<T: DeserializeOwned>(json: &[u8]) -> io::Result<T> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }
    let damaged = |error| io::Error::from(StorageError::Corrupt(format!("the file is damaged: {error}")));
    check_format(serde_json::from_slice::<Header>(json).map_err(damaged)?.format)?;
    serde_json::from_slice(json).map_err(damaged)
}

/// Refuses a format version that this build does not know.
pub fn check_format(found: u32) -> io::Result<()> {
    check_format_up_to(found, FORMAT)
}

/// Refuses a format version outside `1..=newest`.
pub fn check_format_up_to(found: u32, newest: u32) -> io::Result<()> {
    if (1..=newest).contains(&found) {
        return Ok(());
    }
    let message = format!(
        "format version {found} is unknown to this build, which reads up to {newest}: run a newer one"
    );
    Err(StorageError::Unsupported(message).into())
}

/// Replaces a file by the JSON of `value`.
pub fn save<T: Serialize>(path: &Path, value: &T) -> io::Result<()> {
    replace(path, &to_json(value))
}

/// Reads what [`save`] wrote, if the file exists.
pub fn load<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.and_then(|json| from_json(&json)).map(Some).map_err(at(path)),
    }
}

/// The name of the file that [`DirLock`] locks.
pub const LOCK_FILE: &str = "tiergrid.lock";

/// A lock on a directory. The operating system releases it when the process ends, however that happens.
#[derive(Debug)]
pub struct DirLock {
    _file: File,
}

fn in_use(lock: File) -> io::Error {
    let mut holder = String::new();
    let _ = lock.take(256).read_to_string(&mut holder);
    io::Error::new(io::ErrorKind::ResourceBusy, format!("in use by {holder}"))
}

impl DirLock {
    /// Keeps writers out of a directory, and writes nothing itself. A copy may have no lock file, and needs none.
    pub fn share(dir: &Path) -> io::Result<Option<Self>> {
        let file = match File::open(dir.join(LOCK_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(at(dir))?,
        };
        match file.try_lock_shared() {
            Ok(()) => Ok(Some(Self { _file: file })),
            Err(TryLockError::Error(error)) => Err(at(dir)(error)),
            Err(TryLockError::WouldBlock) => Err(at(dir)(in_use(file))),
        }
    }

    /// Takes the lock, or fails with [`io::ErrorKind::ResourceBusy`] and the `holder` that was given for it.
    pub fn take(dir: &Path, holder: &str) -> io::Result<Self> {
        let take = || {
            let mut options = File::options();
            let mut file =
                options.read(true).write(true).create(true).truncate(false).open(dir.join(LOCK_FILE))?;
            match file.try_lock() {
                Ok(()) => {}
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) => {
                    return Err(in_use(file));
                }
            }
            // The name is only for that message, and a full disk must not keep a node from starting.
            let _ = file.set_len(0).and_then(|()| write!(file, "{holder} (process {})", std::process::id()));
            Ok(Self { _file: file })
        };
        take().map_err(at(dir))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sample {
        n: u32,
    }

    #[test]
    fn an_unknown_format_is_refused_by_name() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("sample.json");
        assert_eq!(load::<Sample>(&path).unwrap(), None);
        save(&path, &Sample { n: 3 }).unwrap();
        assert_eq!(load(&path).unwrap(), Some(Sample { n: 3 }));
        fs::write(&path, r#"{"format":9,"n":3}"#).unwrap();
        let error = load::<Sample>(&path).unwrap_err().to_string();
        assert!(error.contains("format version 9") && error.contains("sample.json"), "{error}");
    }

    #[test]
    fn a_locked_directory_names_its_holder() {
        let dir = tempfile::tempdir().unwrap();
        let lock = DirLock::take(dir.path(), "node a").unwrap();
        assert!(DirLock::take(dir.path(), "node b").unwrap_err().to_string().contains("in use by node a"));
        drop(lock);
        DirLock::take(dir.path(), "node b").unwrap();
    }
}
