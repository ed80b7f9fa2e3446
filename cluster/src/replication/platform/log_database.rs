//! What the redo log needs of the database under it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::StorageResult;

/// Counts the changes to a redo log, of all its groups together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogSequence(pub u64);

/// An ordered map on a disk. A crash keeps its writes in order, up to the last synced one or further.
///
/// A replica's keys begin with its id, as eight big-endian bytes. All calls block.
pub trait LogDatabase: Send + Sync {
    /// The value of a key.
    fn get(&self, key: &[u8]) -> StorageResult<Option<Vec<u8>>>;

    /// The value of the last key in a range.
    fn last(&self, keys: Range<&[u8]>) -> StorageResult<Option<Vec<u8>>>;

    /// Passes the values of a range to `visit` in order, for as long as that returns true.
    fn scan(
        &self,
        keys: Range<&[u8]>,
        visit: &mut dyn FnMut(&[u8]) -> StorageResult<bool>,
    ) -> StorageResult<()>;

    /// Atomically writes what `fill` puts into a batch, which is about `bytes` long.
    fn write(&self, bytes: usize, fill: &mut dyn FnMut(&mut dyn LogBatch), sync: bool) -> StorageResult<()>;

    /// How many changes have been written. Those that it has when it is opened are on the disk.
    fn sequence(&self) -> LogSequence;

    /// The size of the files that a compaction could shrink.
    fn file_bytes(&self) -> StorageResult<u64>;

    /// Starts to move what is in memory into such files.
    fn begin_flush(&self) -> StorageResult<()>;
}

/// The changes of one write.
pub trait LogBatch {
    /// Sets a key's value.
    fn put(&mut self, key: &[u8], value: &[u8]);

    /// Removes the keys of a range.
    fn delete_range(&mut self, keys: Range<&[u8]>);

    /// Has all files compacted after the next flush. Unlike a manual compaction, this does not delay closing.
    fn compact(&mut self);
}
