//! Backpressure on one partition's writes.
//!
//! An actor's mailbox has no bound, so this is the bound. A write's bytes are counted when it is admitted, and are
//! released exactly once: when the actor redirects it, or when its proposal ends.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// While this much waits to be committed in a partition, it admits no more.
const PENDING_BYTES_MAX: usize = 32 << 20;

/// The size of the writes that wait in the batcher, in the actor's queue, or for their commit.
#[derive(Default)]
pub struct PendingWrites {
    bytes: AtomicUsize,
}

impl PendingWrites {
    /// Counts a write, unless the limit is reached. The last write that is admitted may pass the limit.
    pub fn try_admit(&self, bytes: usize) -> bool {
        let add = |pending: usize| (pending < PENDING_BYTES_MAX).then_some(pending + bytes);
        self.bytes.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    pub fn release(&self, bytes: usize) {
        self.bytes.fetch_sub(bytes, Relaxed);
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.load(Relaxed) == 0
    }
}
