//! Meeting a full disk early.
//!
//! Writes that add data are refused while there is still room to flush, compact and log deletes. For the case
//! that something else takes that room, the node keeps a ballast file, which it gives up when little is left.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tiergrid_api::{ErrorCode, Problem};

use crate::sys::{self, DiskSpace};

/// What is kept free: this much and the write buffers' size, or an eighth of a small file system.
const RESERVE_BYTES: u64 = 256 << 20;
const BALLAST_BYTES: u64 = 32 << 20;

/// One file system.
pub(crate) struct Disk {
    dir: File,
    full: AtomicBool,
}

impl Disk {
    pub fn shortage(&self) -> Option<Problem> {
        let detail = "a node's disk is nearly full: free some space, add nodes, or remove entries";
        self.full.load(Relaxed).then(|| Problem::new(ErrorCode::DiskFull, detail))
    }
}

/// The file systems that a node writes to.
#[derive(Default)]
pub struct Disks {
    /// By device.
    watched: Mutex<HashMap<u64, Weak<Disk>>>,
    /// That of the redo log, and the ballast file on it.
    home: std::sync::OnceLock<(Arc<Disk>, PathBuf)>,
}

impl Disks {
    pub(crate) fn watch(&self, dir: &Path) -> io::Result<Arc<Disk>> {
        let dir = File::open(dir)?;
        let (device, mut watched) = (dir.metadata()?.dev(), self.watched.lock());
        let disk = watched
            .get(&device)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| Arc::new(Disk { dir, full: AtomicBool::new(false) }));
        watched.retain(|_, disk| disk.strong_count() > 0);
        watched.insert(device, Arc::downgrade(&disk));
        Ok(disk)
    }

    /// Names the node's data directory. If that is full already, this gives up the ballast so that the node can start.
    pub fn set_home(&self, dir: &Path) -> io::Result<()> {
        let home = (self.watch(dir)?, dir.join("ballast"));
        self.home.get_or_init(|| home);
        self.check(0);
        Ok(())
    }

    /// Why the redo log should get no more data.
    pub fn home_shortage(&self) -> Option<Problem> {
        self.home.get()?.0.shortage()
    }

    /// The room on each file system, by device number. This may block.
    pub fn room(&self) -> Vec<(u64, DiskSpace)> {
        let watched = self.watched.lock().clone();
        let room =
            |(device, disk): (u64, Weak<Disk>)| Some((device, sys::disk_space(&disk.upgrade()?.dir).ok()?));
        watched.into_iter().filter_map(room).collect()
    }

    /// Looks how much is free. `unflushed` is what the write buffers hold.
    pub fn check(&self, unflushed: usize) {
        let watched: Vec<_> = self.watched.lock().values().filter_map(Weak::upgrade).collect();
        for disk in watched {
            // A file system that does not answer will fail its writes, which is handled there.
            let Ok(DiskSpace { total, free }) = sys::disk_space(&disk.dir) else { continue };
            let reserve = (RESERVE_BYTES + unflushed as u64).min(total / 8);
            disk.full.store(free < reserve, Relaxed);
            let Some((_, ballast)) = self.home.get().filter(|(home, _)| Arc::ptr_eq(home, &disk)) else {
                continue;
            };
            let size = BALLAST_BYTES.min(total / 16);
            let made = || File::create_new(ballast).and_then(|file| sys::allocate(&file, size));
            if free < size / 2 || free > reserve + 2 * size && !ballast.exists() && made().is_err() {
                let _ = fs::remove_file(ballast);
            }
        }
    }
}
