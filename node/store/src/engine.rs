//! What the stores of a node share, and how its memory is divided.

use std::sync::Arc;

use tiergrid_api::ByteSize;

use crate::cache::EntryCache;
use crate::driver::rocks;
use crate::error::Result;

/// The shares of a node's memory, in bytes. What is left over is for code, stacks and the allocator's slack.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Whole entries.
    pub entry_cache: usize,
    /// RocksDB's data, index and filter blocks.
    pub block_cache: usize,
    /// RocksDB's write buffers.
    pub memtables: usize,
    /// The redo log's write buffers and its newest records.
    pub redo_log: usize,
    /// The bodies of requests in flight.
    pub requests: usize,
    /// The history from which event streams resume.
    pub events: usize,
}

impl Budget {
    fn new(memory: ByteSize) -> Self {
        const FIXED: u64 = 32 << 20;
        let usable = memory.0.saturating_sub(FIXED).max(memory.0 / 2);
        let share = |percent: u64, most: u64| (usable / 100 * percent).min(most) as usize;
        let (memtables, redo_log) = (share(20, 2 << 30), share(10, 384 << 20));
        let (requests, events) = (share(5, 1 << 30), share(4, 256 << 20));
        let caches = share(80, u64::MAX) - memtables - redo_log - requests - events;
        Self {
            entry_cache: caches / 5 * 3,
            block_cache: caches / 5 * 2,
            memtables,
            redo_log,
            requests,
            events,
        }
    }
}

/// One for each node.
pub struct Engine {
    budget: Budget,
    pub(crate) entries: EntryCache,
    pub(crate) rocks: Arc<rocks::Shared>,
}

impl Engine {
    /// An engine for a process that may use `memory` in all.
    pub fn new(memory: ByteSize) -> Result<Arc<Self>> {
        let budget = Budget::new(memory);
        Ok(Arc::new(Self {
            budget,
            entries: EntryCache::new(budget.entry_cache),
            rocks: Arc::new(rocks::Shared::new(&budget)?),
        }))
    }

    /// How the memory is divided.
    pub fn budget(&self) -> Budget {
        self.budget
    }
}
