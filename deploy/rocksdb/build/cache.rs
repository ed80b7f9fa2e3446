//! Where the compiled library is kept: `$XDG_CACHE_HOME/tiergrid/rocksdb/<fingerprint>/`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{env, io};

use crate::{Result, path_from_env};

const LIBRARY: &str = "librocksdb.a";

/// One library's directory, locked against other builds. A second build waits, and then finds the library.
pub struct Cache {
    dir: PathBuf,
    _lock: File,
}

impl Cache {
    /// Falls back to cargo's own output directory if the user has no cache that can be written.
    pub fn lock(fingerprint: &str) -> Result<Self> {
        if let Some(home) = cache_home() {
            let dir = home.join("tiergrid/rocksdb").join(fingerprint);
            match Self::lock_dir(&dir) {
                Ok(cache) => return Ok(cache),
                Err(error) => println!("cargo::warning=RocksDB is not kept in {}: {error}", dir.display()),
            }
        }
        Ok(Self::lock_dir(&path_from_env("OUT_DIR")?.join(fingerprint))?)
    }

    fn lock_dir(dir: &Path) -> io::Result<Self> {
        fs::create_dir_all(dir)?;
        let lock = File::create(dir.join("lock"))?;
        lock.lock()?;
        Ok(Self { dir: dir.to_owned(), _lock: lock })
    }

    pub fn has_library(&self) -> bool {
        self.dir.join(LIBRARY).is_file()
    }

    /// Holds the object files until the library is made, so that an interrupted build can go on.
    pub fn work_dir(&self) -> Result<PathBuf> {
        let dir = self.dir.join("work");
        fs::create_dir_all(&dir)?;
        Ok(dir)
    }

    /// Has `write` make the library at a temporary path. It appears under its own name only when it is whole.
    pub fn store_library(&self, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let work = self.work_dir()?;
        let partial = work.join(LIBRARY);
        if partial.exists() {
            fs::remove_file(&partial)?;
        }
        write(&partial)?;
        publish(&partial, &self.dir.join(LIBRARY))?;
        Ok(fs::remove_dir_all(work)?)
    }

    pub fn copy_library_to(&self, dir: &Path) -> Result<()> {
        fs::copy(self.dir.join(LIBRARY), dir.join(LIBRARY))?;
        Ok(())
    }
}

/// Syncs and renames, so that not even a power cut leaves half a file under the final name.
pub fn publish(partial: &Path, path: &Path) -> io::Result<()> {
    File::open(partial)?.sync_all()?;
    fs::rename(partial, path)
}

fn cache_home() -> Option<PathBuf> {
    let xdg = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    xdg.or_else(|| Some(env::home_dir()?.join(".cache")))
}
