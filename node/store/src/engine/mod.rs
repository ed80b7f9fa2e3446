//! What the stores of a node share, and the one budget that all its memory comes out of.
//!
//! Write buffers, the block cache, the redo log, requests and event histories each have a bounded share. The entry
//! cache gets whatever is unused below the low watermark, and returns way to everything else. Only the arena and
//! spaces that are `all_in_cache` grow with the data, and only writes to those are ever refused for memory.

mod settings;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tiergrid_api::{ByteSize, SpaceName};

use self::settings::BASE_BYTES;
pub use self::settings::{Budget, MemorySettings};
use crate::arena::{Arena, ArenaStats, OffHeapSettings};
use crate::cache::CacheBudget;
use crate::disk::Disks;
use crate::driver::Backend;
use crate::driver::rocks::RocksBackend;
use crate::driver::rocks::statistics::RocksStats;
use crate::driver::rocks::table_files::TableFileBudget;
use crate::error::Result;

/// Where a node's memory is, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Whole entries.
    pub entry_cache: usize,
    /// RocksDB's data, index and filter blocks.
    pub block_cache: usize,
    /// RocksDB's write buffers.
    pub memtables: usize,
    /// The arena's pages in ordinary memory, and its bookkeeping.
    pub off_heap: usize,
    /// The redo log, requests, histories, code and stacks, and whatever else is resident.
    pub other: usize,
}

impl Usage {
    /// All of it.
    pub fn total(&self) -> usize {
        self.entry_cache + self.block_cache + self.memtables + self.off_heap + self.other
    }
}

/// The caches, memory budget and RocksDB resources that all stores of a node share.
pub struct Engine {
    settings: MemorySettings,
    budget: Budget,
    pub(crate) cache: Arc<CacheBudget>,
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) arena: Arc<Arena>,
    pub(crate) disks: Disks,
    sampled: SampledUsage,
}

/// The parts of [`Usage`] that are measured only in [`Engine::observe`].
#[derive(Default)]
struct SampledUsage {
    block_cache: AtomicUsize,
    memtables: AtomicUsize,
    other: AtomicUsize,
}

impl Engine {
    /// How often [`Self::check_for_hangs`] is to be called.
    pub const HANG_CHECK_INTERVAL: Duration = Duration::from_millis(500);

    /// An engine with default settings for a process that may use `size` in all.
    pub fn new(size: ByteSize) -> Result<Arc<Self>> {
        Self::with(MemorySettings { size, ..MemorySettings::default() }, OffHeapSettings::default())
    }

    /// An engine with these settings.
    pub fn with(settings: MemorySettings, off_heap: OffHeapSettings) -> Result<Arc<Self>> {
        settings.check().map_err(std::io::Error::other)?;
        let budget = Budget::new(&settings);
        let backend = Arc::new(RocksBackend::new(budget.block_cache, budget.memtables)?);
        Self::on(backend, settings, off_heap)
    }

    /// An engine whose stores on disk use `backend`. The settings must have been [checked](MemorySettings::check).
    pub fn on(
        backend: Arc<dyn Backend>,
        settings: MemorySettings,
        off_heap: OffHeapSettings,
    ) -> Result<Arc<Self>> {
        let budget = Budget::new(&settings);
        let engine = Self {
            settings,
            budget,
            cache: Arc::default(),
            arena: Arena::new(off_heap)?,
            disks: Disks::new(backend.clone()),
            backend,
            sampled: SampledUsage::default(),
        };
        engine.observe(0, 0);
        Ok(Arc::new(engine))
    }

    /// The settings in force.
    pub fn settings(&self) -> &MemorySettings {
        &self.settings
    }

    /// The bounded shares.
    pub fn budget(&self) -> Budget {
        self.budget
    }

    /// The file systems that the node writes to.
    pub fn disks(&self) -> &Disks {
        &self.disks
    }

    /// Looks for file systems that hang, and keeps them from holding up other spaces. It does not block.
    pub fn check_for_hangs(&self) {
        self.backend.check_for_hangs();
    }

    /// The open spaces that have files on a file system that hangs.
    pub fn hung_spaces(&self) -> BTreeSet<SpaceName> {
        self.backend.hung_spaces()
    }

    /// Statistics summed over every open RocksDB. This waits up to half a second for fresh ones.
    pub fn rocks_stats(&self) -> RocksStats {
        self.backend.stats()
    }

    /// Limits the table files that stores keep open. Without this there is no limit.
    pub fn set_table_file_budget(&self, budget: TableFileBudget) {
        self.backend.set_table_file_budget(budget);
    }

    /// What the arena holds.
    pub fn off_heap(&self) -> ArenaStats {
        self.arena.stats()
    }

    /// The most that the arena may hold.
    pub fn off_heap_max(&self) -> usize {
        self.arena.settings.size.unwrap_or(self.settings.size).0 as usize
    }

    /// Where the memory is.
    pub fn usage(&self) -> Usage {
        Usage {
            entry_cache: self.cache.bytes(),
            block_cache: self.sampled.block_cache.load(Relaxed),
            memtables: self.sampled.memtables.load(Relaxed),
            off_heap: self.arena.ram_bytes(),
            other: self.sampled.other.load(Relaxed),
        }
    }

    /// Measures memory use, and sizes the entry cache to what is left. `outside` is the known use outside the engine,
    /// and `resident` is the process's resident size. Call this many times a second.
    pub fn observe(&self, outside: usize, resident: usize) {
        let (block_cache, memtables) = self.backend.usage();
        let known = self.cache.bytes() + block_cache + memtables + self.arena.ram_bytes();
        let other = (BASE_BYTES + outside).max(resident.saturating_sub(known));
        self.sampled.block_cache.store(block_cache, Relaxed);
        self.sampled.memtables.store(memtables, Relaxed);
        self.sampled.other.store(other, Relaxed);
        self.disks.note_unflushed(memtables);
        self.cache.limit.store(self.room_for_cache(0), Relaxed);
        let low_watermark = self.settings.bytes_at(self.settings.low_watermark);
        self.backend.note_unused(low_watermark.saturating_sub(self.usage().total()));
        if self.usage().total() > self.settings.bytes_at(self.settings.write_check) {
            self.make_room(0);
        }
        self.arena
            .under_pressure
            .store(self.usage().total() > self.settings.bytes_at(self.settings.high_watermark), Relaxed);
    }

    /// The cache always keeps a little, so that the hottest entries are served from memory under any load.
    fn room_for_cache(&self, wanted: usize) -> usize {
        let usage = self.usage();
        let room = self
            .settings
            .bytes_at(self.settings.low_watermark)
            .saturating_sub(usage.total() - usage.entry_cache + wanted);
        room.max(self.cache.pinned_bytes() + self.settings.bytes_at(1.0))
    }

    /// Evicts until `wanted` more bytes fit below the low watermark, or nothing is left to evict.
    pub fn make_room(&self, wanted: usize) {
        let room = self.room_for_cache(wanted);
        self.cache.limit.fetch_min(room, Relaxed);
        self.cache.evict(usize::MAX, room);
    }

    /// What eviction cannot free. The arena's free slabs do not count, since new entries go there first.
    pub(crate) fn fixed_bytes(&self) -> usize {
        let usage = self.usage();
        (usage.total() - usage.entry_cache + self.cache.pinned_bytes())
            .saturating_sub(self.arena.spare_ram_bytes())
    }

    /// Evicts in up to `retry_count` rounds if memory is above `write_check`. Returns whether a write may proceed.
    pub(crate) fn evict_for_write(&self) -> bool {
        let settings = &self.settings;
        let above = |percent| {
            self.usage().total().saturating_sub(self.arena.spare_ram_bytes()) > settings.bytes_at(percent)
        };
        if !above(settings.write_check) {
            return true;
        }
        let room = self.room_for_cache(0);
        (0..settings.retry_count).any(|_| {
            self.cache.evict(settings.eviction_batch, room);
            !above(settings.write_block)
        })
    }

    /// Whether so little is left that large reads are refused.
    pub fn is_exhausted(&self) -> bool {
        self.fixed_bytes() > self.settings.bytes_at(self.settings.high_watermark)
    }
}
