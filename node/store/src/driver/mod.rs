//! The seam between a store and what holds its bytes: an ordered map with atomic batches and snapshots.

mod batch;
mod close_signal;
pub mod memory;
pub mod options;
pub mod rocks;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::Tier;

pub use self::batch::Batch;
pub use self::close_signal::CloseWaiter;
use crate::error::Result;
use crate::keys::KeyRange;

/// How a range is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScanMode {
    Forward,
    /// From the end of the range to its start.
    Backward,
    /// Forward, over much that will not be wanted again soon and must push nothing out of a cache.
    Bulk,
    /// A sweep that may well be repeated. What it reads is cached if there is room to spare.
    BulkCacheable,
}

/// Takes a key and its value, and says whether to go on.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

/// Something to read from.
pub trait View: Send + Sync {
    /// The value, in an allocation of its own.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// Visits the keys of a range, which may be empty or reversed, in order.
    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()>;

    /// Where the bytes are.
    fn tier(&self) -> Tier {
        Tier::Disk
    }
}

/// The present contents of a replica. One thread at a time writes; any may read.
pub trait Driver: View {
    /// Applies all of the batch at once, without making it durable.
    fn write(&self, batch: &Batch) -> Result<()>;

    /// The contents as they are now, whatever is written later.
    fn snapshot(self: Arc<Self>) -> Arc<dyn View>;

    /// The value that would be found after a crash.
    fn get_durable(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// Makes all that was written durable.
    fn flush(&self) -> Result<()>;

    /// Puts one state, no older than the present, into files in a new directory.
    fn checkpoint(&self, directory: &Path) -> Result<()>;

    /// Frees what the driver has stored, once the last reader is done with it.
    fn discard(&self);

    /// Tells when the driver has closed its files; `None` if it has none. Dropping one's last handle does not prove
    /// that, because a background thread may hold the driver for a moment.
    fn close_waiter(&self) -> Option<CloseWaiter> {
        None
    }

    /// Whether its path does not answer. Writes then wait.
    fn is_hung(&self) -> bool {
        false
    }

    /// Takes a short step of housekeeping, and says whether another should follow.
    fn defragment(&self) -> bool {
        false
    }
}
