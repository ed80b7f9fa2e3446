//! Digests of a replica's contents, and the snapshots that they are computed from.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_cluster::LogIndex;
use tiergrid_store::DigestSnapshot;

/// A snapshot keeps old data from being compacted, so only a few are kept, and not for long.
const SNAPSHOTS_MAX: usize = 4;
const SNAPSHOT_AGE_MAX: Duration = Duration::from_secs(60);

/// A hash of a replica's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub u128);

/// The store as it was at each recent verify command, oldest first.
#[derive(Default)]
pub struct DigestSnapshots(Mutex<VecDeque<Retained>>);

struct Retained {
    index: LogIndex,
    taken: Instant,
    snapshot: Arc<DigestSnapshot>,
}

impl DigestSnapshots {
    /// `is_closing` is asked under the lock, so that nothing is added after the [`Self::clear`] of a close.
    pub fn insert(&self, index: LogIndex, snapshot: DigestSnapshot, is_closing: impl FnOnce() -> bool) {
        let mut retained = self.0.lock();
        if retained.len() == SNAPSHOTS_MAX {
            retained.pop_front();
        }
        if !is_closing() {
            retained.push_back(Retained { index, taken: Instant::now(), snapshot: Arc::new(snapshot) });
        }
    }

    pub fn get(&self, index: LogIndex) -> Option<Arc<DigestSnapshot>> {
        self.0
            .lock()
            .iter()
            .find(|retained| retained.index == index)
            .map(|retained| retained.snapshot.clone())
    }

    pub fn remove(&self, index: LogIndex) {
        self.0.lock().retain(|retained| retained.index != index);
    }

    pub fn remove_expired(&self) {
        self.0.lock().retain(|retained| retained.taken.elapsed() < SNAPSHOT_AGE_MAX);
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}
