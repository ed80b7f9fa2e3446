//! How many table files each RocksDB may keep open.
//!
//! RocksDB keeps at least ten, which the node counts as part of every replica. More come out of a node-wide budget.

use std::sync::Arc;

use parking_lot::Mutex;

/// The lowest `max_open_files` that RocksDB honours.
const OPEN_FILES_MIN: usize = 20;
/// What a store asks for, unless its space says otherwise.
const OPEN_FILES_USUAL: usize = 256;
/// A store takes at most the remaining budget divided by this, so that later stores get something too.
const SHARES_OF_REST: usize = 16;

/// The file descriptors available to stores that open from now on.
#[derive(Clone, Copy, Debug)]
pub struct TableFileBudget {
    /// Descriptors for table files beyond each store's first ten.
    pub descriptors: usize,
    /// How many stores share them.
    pub stores: usize,
    /// Whether there are not even descriptors for those ten. Stores then merge their files after every flush.
    pub is_scarce: bool,
}

pub(super) struct TableFiles {
    pub budget: TableFileBudget,
    granted: usize,
}

impl Default for TableFiles {
    fn default() -> Self {
        Self { budget: TableFileBudget { descriptors: usize::MAX, stores: 1, is_scarce: false }, granted: 0 }
    }
}

/// One store's part of the budget, which is returned on drop.
pub(super) struct TableFileGrant {
    table_files: Arc<Mutex<TableFiles>>,
    extra: usize,
}

impl TableFileGrant {
    pub fn take(from: &Arc<Mutex<TableFiles>>, stated: Option<u64>) -> Self {
        let TableFiles { budget, granted } = &mut *from.lock();
        let extra = stated
            .map_or(OPEN_FILES_USUAL, |files| files as usize)
            .saturating_sub(OPEN_FILES_MIN)
            .min(budget.descriptors / budget.stores.max(1))
            .min(budget.descriptors.saturating_sub(*granted) / SHARES_OF_REST);
        *granted += extra;
        Self { table_files: from.clone(), extra }
    }

    pub fn max_open_files(&self) -> i32 {
        (OPEN_FILES_MIN + self.extra) as i32
    }
}

impl Drop for TableFileGrant {
    fn drop(&mut self) {
        self.table_files.lock().granted -= self.extra;
    }
}
