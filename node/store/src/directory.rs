//! A store's directory: a file with the format version, and the driver's data in `data-N`.
//!
//! The highest `N` is the current data. So one rename installs a checkpoint, and a crash leaves either the old
//! contents or the new.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::error::{Corruption, Result, StoreError};
use crate::state::FORMAT;

const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "tiergrid store ";
const DATA_PREFIX: &str = "data-";

pub struct Directory(pub PathBuf);

fn sync(path: &Path) -> Result<()> {
    Ok(File::open(path)?.sync_all()?)
}

impl Directory {
    fn data(&self, number: u64) -> PathBuf {
        self.0.join(format!("{DATA_PREFIX}{number}"))
    }

    /// In ascending order.
    fn numbers(&self) -> Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for child in fs::read_dir(&self.0)? {
            numbers.extend(
                child?
                    .file_name()
                    .to_str()
                    .and_then(|name| name.strip_prefix(DATA_PREFIX)?.parse::<u64>().ok()),
            );
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Creates a store, whose data `make` writes. The format file comes last, so a half-made store is never opened.
    pub fn create<T>(&self, make: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let format = self.0.join(FORMAT_FILE);
        if format.try_exists()? {
            return Err(io::Error::other(format!("{} holds a store already", self.0.display())).into());
        }
        fs::create_dir_all(&self.0)?;
        let made = make(&self.data(0))?;
        let draft = format.with_extension("new");
        fs::write(&draft, format!("{FORMAT_PREFIX}{FORMAT}\n"))?;
        sync(&draft)?;
        fs::rename(draft, format)?;
        self.0.ancestors().take(2).filter(|path| path.is_dir()).try_for_each(sync)?;
        Ok(made)
    }

    /// Returns the [current](Self::current) data directory, and removes older ones.
    pub fn open(&self) -> Result<PathBuf> {
        let current = self.current()?;
        let all = self.numbers()?.into_iter().map(|number| self.data(number));
        all.filter(|data| *data != current).try_for_each(fs::remove_dir_all)?;
        Ok(current)
    }

    /// Checks the format version, and returns the current data directory.
    pub fn current(&self) -> Result<PathBuf> {
        let lacks =
            |missing| StoreError::Damaged(Corruption::Incomplete { directory: self.0.clone(), missing });
        let stated = match fs::read(self.0.join(FORMAT_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(lacks("store")),
            stated => stated?,
        };
        match String::from_utf8_lossy(&stated).trim_end().strip_prefix(FORMAT_PREFIX).map(str::parse) {
            Some(Ok(FORMAT)) => {}
            Some(Ok(other)) => return Err(StoreError::UnknownFormat(other)),
            _ => return Err(lacks("readable format version")),
        }
        Ok(self.data(self.numbers()?.pop().ok_or_else(|| lacks("data"))?))
    }

    /// Durably moves a checkpoint into place as the current data. It must be on the same file system.
    pub fn adopt(&self, checkpoint: &Path) -> Result<PathBuf> {
        for file in fs::read_dir(checkpoint)? {
            sync(&file?.path())?;
        }
        sync(checkpoint)?;
        let data = self.data(self.numbers()?.last().map_or(0, |last| last + 1));
        fs::rename(checkpoint, &data)?;
        sync(&self.0).map(|()| data)
    }
}
