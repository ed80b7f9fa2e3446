//! RocksDB snapshots that any thread may drop.
//!
//! Releasing a snapshot takes its RocksDB's lock, and may close the RocksDB, so it can block. A cancelled read drops
//! its snapshot on whichever thread awaited it. If that thread must not block, a background thread does the release.

use std::cell::Cell;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rocksdb::{ReadOptions, Snapshot};

use super::{RocksDriver, get};
use crate::driver::{ScanMode, View, Visit};
use crate::error::Result;
use crate::keys::KeyRange;

thread_local!(static MAY_BLOCK: Cell<bool> = const { Cell::new(true) });

/// Says that the calling thread must never wait for a disk. Snapshots that it drops are released by another.
pub fn forbid_blocking() {
    MAY_BLOCK.set(false);
}

self_cell::self_cell!(
    struct OwnedSnapshot {
        owner: Arc<RocksDriver>,
        #[covariant]
        dependent: Snapshot,
    }
);

/// A fault domain's snapshots that wait to be released. It is `Some` while a thread is releasing them.
#[derive(Default)]
pub(super) struct ReleaseQueue(Mutex<Option<Vec<OwnedSnapshot>>>);

impl ReleaseQueue {
    fn release_all(&self) {
        loop {
            let mut waiting = self.0.lock();
            let Some(next) = waiting.as_mut().and_then(Vec::pop) else { return *waiting = None };
            drop(waiting);
            drop(next);
        }
    }
}

/// A snapshot that keeps its database open.
pub(super) struct RocksSnapshot(Option<OwnedSnapshot>);

impl RocksSnapshot {
    pub fn new(rocks: Arc<RocksDriver>) -> Self {
        Self(Some(OwnedSnapshot::new(rocks, |rocks| rocks.db.snapshot())))
    }

    fn reader(&self) -> (&RocksDriver, ReadOptions) {
        let held = self.0.as_ref().expect("it is there until it is dropped");
        let mut options = held.borrow_owner().read_options();
        options.set_snapshot(held.borrow_dependent());
        (held.borrow_owner(), options)
    }
}

impl Drop for RocksSnapshot {
    fn drop(&mut self) {
        let Some(held) = self.0.take().filter(|_| !MAY_BLOCK.get()) else { return };
        let domain = held.borrow_owner().domain.clone();
        let mut waiting = domain.release_queue.0.lock();
        let has_releaser = waiting.is_some();
        waiting.get_or_insert_default().push(held);
        drop(waiting);
        if !has_releaser {
            let releasing = domain.clone();
            let thread = std::thread::Builder::new().name("releasing".into());
            if thread.spawn(move || releasing.release_queue.release_all()).is_err() {
                domain.release_queue.release_all();
            }
        }
    }
}

impl View for RocksSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let (rocks, options) = self.reader();
        get(&rocks.db, key, &options)
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        let (rocks, options) = self.reader();
        rocks.scan_with(options, range, mode, visit)
    }
}
