//! Detecting a nearly full disk.
//!
//! Writes that add data are refused while there is still room to flush, compact and log deletes. In case another
//! program takes that room, the node keeps a ballast file, which it deletes when little is left.
//!
//! A file system may hang, so each is polled by a thread of its own. Everyone else reads that thread's last result.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tiergrid_api::{ErrorCode, Problem};

use crate::driver::Backend;
use crate::sys::{self, DiskSpace};

/// What is kept free: this much and the write buffers' size, or an eighth of a small file system.
const RESERVE_BYTES: u64 = 256 << 20;
const BALLAST_BYTES: u64 = 32 << 20;
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// One file system.
#[derive(Default)]
pub(crate) struct Disk {
    full: AtomicBool,
    space: Mutex<Option<DiskSpace>>,
    /// The path of the ballast file, if this file system holds the data directory.
    ballast: OnceLock<PathBuf>,
}

impl Disk {
    pub fn shortage(&self) -> Option<Problem> {
        let detail = "a node's disk is nearly full: free some space, add nodes, or remove entries";
        self.full.load(Relaxed).then(|| Problem::new(ErrorCode::DiskFull, detail))
    }

    /// Measures the free space, and creates or deletes the ballast. `unflushed` is the size of the write buffers.
    fn check(&self, backend: &dyn Backend, dir: &File, unflushed: usize) {
        // A file system that gives an error will fail its writes, which is handled there.
        let Ok(space @ DiskSpace { total, free }) = backend.disk_space(dir) else { return };
        let reserve = (RESERVE_BYTES + unflushed as u64).min(total / 8);
        self.full.store(free < reserve, Relaxed);
        *self.space.lock() = Some(space);
        let Some(ballast) = self.ballast.get() else { return };
        let size = BALLAST_BYTES.min(total / 16);
        let made = || File::create_new(ballast).and_then(|file| sys::allocate(&file, size));
        if free < size / 2 || free > reserve + 2 * size && !ballast.exists() && made().is_err() {
            let _ = fs::remove_file(ballast);
        }
    }
}

/// The file systems that a node writes to.
pub struct Disks {
    backend: Arc<dyn Backend>,
    /// By device.
    watched: Mutex<HashMap<u64, Weak<Disk>>>,
    /// The file system of the data directory, and so of the redo log.
    data_dir: OnceLock<Arc<Disk>>,
    /// The size of the write buffers, which a flush will add to a disk.
    unflushed: Arc<AtomicUsize>,
}

impl Disks {
    pub(crate) fn new(backend: Arc<dyn Backend>) -> Self {
        Self { backend, watched: Mutex::default(), data_dir: OnceLock::new(), unflushed: Arc::default() }
    }

    /// Watches a directory's file system for as long as the result is kept. This may block.
    pub(crate) fn watch(&self, dir: &Path) -> io::Result<Arc<Disk>> {
        self.watch_with(dir, Disk::default())
    }

    fn watch_with(&self, dir: &Path, new: Disk) -> io::Result<Arc<Disk>> {
        let dir = File::open(dir)?;
        let device = dir.metadata()?.dev();
        new.check(&*self.backend, &dir, self.unflushed.load(Relaxed));
        let mut watched = self.watched.lock();
        if let Some(known) = watched.get(&device).and_then(Weak::upgrade) {
            return Ok(known);
        }
        let disk = Arc::new(new);
        let checked = Arc::downgrade(&disk);
        let unflushed = self.unflushed.clone();
        let backend = self.backend.clone();
        let check = move || {
            checked.upgrade().inspect(|disk| disk.check(&*backend, &dir, unflushed.load(Relaxed))).is_some()
        };
        self.backend.repeat(CHECK_INTERVAL, Box::new(check))?;
        watched.retain(|_, disk| disk.strong_count() > 0);
        watched.insert(device, Arc::downgrade(&disk));
        Ok(disk)
    }

    /// Sets the node's data directory, before any store is opened. If its disk is full already, this deletes the
    /// ballast so that the node can start.
    pub fn set_data_dir(&self, dir: &Path) -> io::Result<()> {
        let data_dir =
            self.watch_with(dir, Disk { ballast: dir.join("ballast").into(), ..Disk::default() })?;
        self.data_dir.get_or_init(|| data_dir);
        Ok(())
    }

    pub(crate) fn note_unflushed(&self, bytes: usize) {
        self.unflushed.store(bytes, Relaxed);
    }

    /// The error for writes that add data, if the data directory's disk is nearly full.
    pub fn data_dir_shortage(&self) -> Option<Problem> {
        self.data_dir.get()?.shortage()
    }

    /// The last measured space on the data directory's file system.
    pub fn data_dir_space(&self) -> Option<DiskSpace> {
        *self.data_dir.get()?.space.lock()
    }

    /// The same for each file system, by device number.
    pub fn space_by_device(&self) -> Vec<(u64, DiskSpace)> {
        let watched = self.watched.lock();
        watched
            .iter()
            .filter_map(|(device, disk)| Some((*device, (*disk.upgrade()?.space.lock())?)))
            .collect()
    }
}
