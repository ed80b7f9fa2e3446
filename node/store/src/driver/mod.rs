//! The storage interface under a store: an ordered map with atomic batches and snapshots.
//!
//! [`rocks`] implements it on disk, and [`memory`] in the off-heap arena. Neither knows what the rows mean.

mod backend;
mod batch;
mod close_signal;
pub mod memory;
pub mod options;
pub mod rocks;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::Tier;

pub use self::backend::{Backend, OpenMode, OpenOptions};
pub use self::batch::{Batch, PendingRow};
pub use self::close_signal::CloseWaiter;
use crate::error::Result;
use crate::keys::KeyRange;

/// How a range is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScanMode {
    Forward,
    /// From the end of the range to its start.
    Backward,
    /// Forward, over much data that will not be needed again soon. It bypasses the block cache.
    Bulk,
    /// A bulk scan that is likely to be repeated. It fills the block cache only if there is memory to spare.
    BulkCacheable,
}

/// Called with each key and value. Returns whether to continue.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

/// Read access to a driver or to one of its snapshots.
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

    /// A snapshot of the current contents.
    fn snapshot(self: Arc<Self>) -> Arc<dyn View>;

    /// The value that would be found after a crash.
    fn get_durable(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// Makes all that was written durable.
    fn flush(&self) -> Result<()>;

    /// Writes a consistent copy, with at least all earlier writes, to a new directory.
    fn checkpoint(&self, directory: &Path) -> Result<()>;

    /// Frees what the driver has stored, once the last reader is done with it.
    fn discard(&self);

    /// Tells when the driver has closed its files; `None` if it has none. Dropping one's last handle does not prove
    /// that, because a background thread may hold the driver for a moment.
    fn close_waiter(&self) -> Option<CloseWaiter> {
        None
    }

    /// Whether its file system hangs. Writes then wait.
    fn is_hung(&self) -> bool {
        false
    }

    /// Takes a short step of defragmentation. Returns whether there is more to do.
    fn defragment(&self) -> bool {
        false
    }
}
