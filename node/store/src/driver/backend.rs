//! Where the stores of a node keep their files. A node uses RocksDB, and the simulator a backend of its own.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_api::{SpaceName, SpaceSettings};

use super::options::Tuning;
use super::rocks::SpaceIdentity;
use super::rocks::statistics::RocksStats;
use super::rocks::table_files::TableFileBudget;
use super::{Driver, View};
use crate::error::Result;
use crate::sys::DiskSpace;

/// What to do if a directory holds no database.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OpenMode {
    /// Create it.
    Create,
    /// Fail.
    Existing,
}

/// How a store's database is opened.
pub struct OpenOptions<'a> {
    /// Whether it may be created.
    pub mode: OpenMode,
    pub(crate) space: &'a SpaceIdentity,
    pub(crate) settings: &'a SpaceSettings,
    pub(crate) tuning: &'a Tuning,
}

/// Opens the drivers of stores on disk, and has what they share. One with no caches and no threads of its own can
/// leave out the methods that have a default.
pub trait Backend: Send + Sync {
    /// Opens the database in a directory.
    fn open(&self, path: &Path, options: &OpenOptions<'_>) -> Result<Arc<dyn Driver>>;

    /// Opens a database that nobody is writing, without changing its files.
    fn open_read_only(&self, path: &Path) -> Result<Box<dyn View>>;

    /// Measures the file system of a directory.
    fn disk_space(&self, dir: &File) -> io::Result<DiskSpace>;

    /// Calls `check` at intervals until it returns false. It may hang, and must hold up nothing else.
    fn repeat(&self, interval: Duration, check: Box<dyn FnMut() -> bool + Send>) -> io::Result<()>;

    /// The bytes in the block cache and in write buffers.
    fn usage(&self) -> (usize, usize) {
        (0, 0)
    }

    /// Says how much of the node's memory is unused.
    fn note_unused(&self, _bytes: usize) {}

    /// See [`Engine::check_for_hangs`](crate::Engine::check_for_hangs).
    fn check_for_hangs(&self) {}

    /// See [`Engine::hung_spaces`](crate::Engine::hung_spaces).
    fn hung_spaces(&self) -> BTreeSet<SpaceName> {
        BTreeSet::new()
    }

    /// See [`Engine::rocks_stats`](crate::Engine::rocks_stats).
    fn stats(&self) -> RocksStats {
        RocksStats::default()
    }

    /// See [`Engine::set_table_file_budget`](crate::Engine::set_table_file_budget).
    fn set_table_file_budget(&self, _budget: TableFileBudget) {}
}
