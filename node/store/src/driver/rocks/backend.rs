//! RocksDB on the machine's file systems, as a node's [`Backend`].

use std::collections::BTreeSet;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use tiergrid_api::SpaceName;

use super::statistics::RocksStats;
use super::table_files::TableFileBudget;
use super::{RocksDriver, SharedResources};
use crate::driver::{Backend, Driver, OpenOptions, View};
use crate::error::Result;
use crate::sys::{self, DiskSpace};

pub struct RocksBackend(Arc<SharedResources>);

impl RocksBackend {
    pub fn new(block_bytes: usize, memtable_bytes: usize) -> Result<Self> {
        Ok(Self(Arc::new(SharedResources::new(block_bytes, memtable_bytes)?)))
    }
}

impl Backend for RocksBackend {
    fn open(&self, path: &Path, options: &OpenOptions<'_>) -> Result<Arc<dyn Driver>> {
        Ok(RocksDriver::open(&self.0, options.space, options.settings, options.tuning, path, options.mode)?)
    }

    fn open_read_only(&self, path: &Path) -> Result<Box<dyn View>> {
        Ok(Box::new(RocksDriver::read_only(&self.0, path)?))
    }

    fn disk_space(&self, dir: &File) -> io::Result<DiskSpace> {
        sys::disk_space(dir)
    }

    fn repeat(&self, interval: Duration, mut check: Box<dyn FnMut() -> bool + Send>) -> io::Result<()> {
        let run = move || {
            thread::sleep(interval);
            while check() {
                thread::sleep(interval);
            }
        };
        thread::Builder::new().name("disk".into()).spawn(run).map(drop)
    }

    fn usage(&self) -> (usize, usize) {
        self.0.usage()
    }

    fn note_unused(&self, bytes: usize) {
        self.0.note_unused(bytes);
    }

    fn check_for_hangs(&self) {
        self.0.check_for_hangs();
    }

    fn hung_spaces(&self) -> BTreeSet<SpaceName> {
        self.0.hung_spaces()
    }

    fn stats(&self) -> RocksStats {
        self.0.stats()
    }

    fn set_table_file_budget(&self, budget: TableFileBudget) {
        self.0.set_table_file_budget(budget);
    }
}
