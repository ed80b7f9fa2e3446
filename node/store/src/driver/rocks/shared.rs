//! What all the RocksDBs of a node share: background threads, the block cache and the memory for write buffers.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, DBCompressionType, Env, FlushOptions, InfoLogger,
    LogLevel, Options, WriteBufferManager,
};
use tiergrid_api::{Compression, SpaceSettings};

use super::RocksDriver;
use super::fault_domain::{FaultDomain, FaultDomains};
use super::table_files::{TableFileBudget, TableFileGrant, TableFiles};
use crate::driver::options::{Tuning, WRITE_BUFFERS};
use crate::error::Result;

/// The resources that all RocksDBs of a node share.
pub struct SharedResources {
    env: Env,
    cores: usize,
    /// The current sizes of the flush and compaction thread pools.
    pools: Mutex<(usize, usize)>,
    blocks: Cache,
    block_bytes: usize,
    /// Whether the block cache can grow without evicting from any cache.
    pub(super) has_room: AtomicBool,
    pub(super) memtables: WriteBufferManager,
    pub(super) memtable_bytes: usize,
    pub(super) domains: FaultDomains,
    pub(super) table_files: Arc<Mutex<TableFiles>>,
    /// Bytes written since the memtables' size was last checked.
    written: AtomicUsize,
    /// While a thread flushes the largest memtables: the round from which another may be started. Otherwise 0.
    flushing_until: AtomicU64,
    pub(super) stall_millis: AtomicU64,
}

impl SharedResources {
    pub fn new(block_bytes: usize, memtable_bytes: usize) -> Result<Self> {
        let shared = Self {
            env: Env::new()?,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            pools: Mutex::default(),
            blocks: Cache::new_lru_cache(block_bytes),
            block_bytes,
            has_room: AtomicBool::new(false),
            memtables: WriteBufferManager::new_write_buffer_manager(memtable_bytes, false),
            memtable_bytes,
            domains: FaultDomains::default(),
            table_files: Arc::default(),
            written: AtomicUsize::new(0),
            flushing_until: AtomicU64::new(0),
            stall_millis: AtomicU64::new(0),
        };
        shared.size_pools(0, 0);
        Ok(shared)
    }

    /// Sizes the thread pools for the most jobs that any store is configured to run, plus `held` threads that hang.
    pub(super) fn size_pools(&self, stated_jobs: usize, held: usize) {
        let size = |usual: usize| usual.max(2).max(stated_jobs) + held;
        let flushes = size(self.cores / 4);
        let compactions = size(self.cores / 2);
        if std::mem::replace(&mut *self.pools.lock(), (flushes, compactions)) != (flushes, compactions) {
            let mut env = self.env.clone();
            env.set_high_priority_background_threads(flushes as i32);
            env.set_background_threads(compactions as i32);
        }
    }

    pub fn set_table_file_budget(&self, budget: TableFileBudget) {
        self.table_files.lock().budget = budget;
    }

    /// The bytes in the block cache and in write buffers.
    pub fn usage(&self) -> (usize, usize) {
        (self.blocks.get_usage(), self.memtables.get_usage())
    }

    /// Records how much of the node's memory is unused. The margin covers what is read until the next call.
    pub fn note_unused(&self, bytes: usize) {
        let room = bytes.min(self.block_bytes.saturating_sub(self.blocks.get_usage()));
        self.has_room.store(room > self.block_bytes / 8, Ordering::Relaxed);
    }

    pub(super) fn options(
        &self,
        settings: &SpaceSettings,
        tuning: &Tuning,
        grant: &TableFileGrant,
    ) -> Result<Options> {
        // These have no setter.
        let mut options = Options::default().get_options_from_string("allow_fallocate=false")?;
        options.set_stats_dump_period_sec(0);
        options.set_stats_persist_period_sec(0);
        options.set_max_file_opening_threads(1);
        options.set_skip_stats_update_on_db_open(true);
        options.set_table_cache_num_shard_bits(if grant.max_open_files() < 64 { 0 } else { 2 });
        options.set_max_manifest_file_size(8 << 20);
        options.set_bytes_per_sync(1 << 20);

        options.set_write_buffer_size((self.memtable_bytes / 4).clamp(1 << 20, 32 << 20));
        options.set_max_write_buffer_number(WRITE_BUFFERS as i32);
        // Even an idle replica allocates one arena block and the bloom filter, so both are small.
        options.set_arena_block_size(32 << 10);
        options.set_memtable_prefix_bloom_ratio(0.004);
        options.set_memtable_whole_key_filtering(true);
        options.set_allow_concurrent_memtable_write(false);

        options.set_compression_type(match settings.compression() {
            Compression::None => DBCompressionType::None,
            Compression::Snappy => DBCompressionType::Snappy,
            Compression::Lz4 => DBCompressionType::Lz4,
            Compression::Zstd => DBCompressionType::Zstd,
        });
        options.set_target_file_size_base(32 << 20);
        options.set_max_bytes_for_level_base(64 << 20);
        options.set_compaction_readahead_size(512 << 10);
        options = tuning.apply(options)?;

        options.set_max_open_files(grant.max_open_files());
        if self.table_files.lock().budget.is_scarce {
            options.set_level_zero_file_num_compaction_trigger(1);
        }
        // A buffer never fills beyond the node's share, but its filter would be sized as if it could.
        if let Some(stated) = tuning.number("write_buffer_size") {
            options.set_write_buffer_size(self.memtable_bytes.min(stated as usize));
        }

        // Parsing an option string drops the references that keep attached objects alive, so attach them afterwards.
        options.set_env(&self.env);
        options.set_info_logger(InfoLogger::new_callback_logger(LogLevel::Error, |level, report| {
            // RocksDB dumps its options at each opening, at a level above `Fatal`. Leave that out.
            if matches!(level, LogLevel::Error | LogLevel::Fatal) {
                tracing::warn!(report, "RocksDB reports an error");
            }
        }));
        options.set_write_buffer_manager(&self.memtables);
        options.add_compact_on_deletion_collector_factory(0, 0, 0.5);

        let mut table = BlockBasedOptions::default();
        table.set_block_cache(&self.blocks);
        table.set_block_size(settings.block_size().0 as usize);
        table.set_bloom_filter(10.0, false);
        table.set_cache_index_and_filter_blocks(true);
        table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
        table.set_partition_filters(true);
        table.set_pin_top_level_index_and_filter(true);
        options.set_block_based_table_factory(&table);
        Ok(options)
    }

    /// Flushes the largest memtables before the budget is reached. At the budget, RocksDB would flush whichever
    /// replica writes next, however small its memtable, while idle replicas keep their memory.
    pub(super) fn note_written(self: &Arc<Self>, bytes: usize) {
        if self.written.fetch_add(bytes, Ordering::Relaxed) + bytes < self.memtable_bytes / 32 {
            return;
        }
        self.written.store(0, Ordering::Relaxed);
        let allowed = self.memtables.get_buffer_size() - self.memtable_bytes / 3;
        if self.memtables.get_usage() < allowed {
            return;
        }
        // Requesting a flush blocks while that RocksDB is stalled, so another thread does it. If that one hangs, a
        // new one is started in the next round, for the other domains.
        let until = self.domains.round.load(Ordering::Relaxed) + 1;
        if self.flushing_until.fetch_max(until, Ordering::Acquire) >= until {
            return;
        }
        let end = move |shared: &Self| {
            let _ = shared.flushing_until.compare_exchange(until, 0, Ordering::Release, Ordering::Relaxed);
        };
        let shared = self.clone();
        let flusher = std::thread::Builder::new().name("flushing".into()).spawn(move || {
            shared.flush_largest();
            end(&shared);
        });
        if flusher.is_err() {
            end(self);
        }
    }

    /// Holds only one RocksDB at a time, so that the others can close. Skips domains in which an earlier call is
    /// stuck.
    fn flush_largest(&self) {
        fn call<T>(
            domain: &FaultDomain,
            rocks: &Weak<RocksDriver>,
            call: impl FnOnce(&RocksDriver) -> T,
        ) -> Option<T> {
            let _turn = domain.flushing.try_lock().filter(|_| !domain.is_hung())?;
            Some(call(&*rocks.upgrade()?))
        }
        let domains = self.domains.all();
        let members =
            domains.iter().flat_map(|domain| domain.members().into_iter().map(move |(it, _)| (domain, it)));
        let mut sizes: Vec<_> = members
            .filter_map(|(domain, rocks)| {
                Some((call(domain, &rocks, RocksDriver::flushable_bytes)?, domain, rocks))
            })
            .collect();
        sizes.sort_unstable_by_key(|(size, ..)| *size);
        let mut total: usize = sizes.iter().map(|(size, ..)| size).sum();
        let mut without_waiting = FlushOptions::default();
        without_waiting.set_wait(false);
        for (size, domain, rocks) in sizes.into_iter().rev().take(8) {
            // A failure shows at that replica's next write.
            let flush = |rocks: &RocksDriver| rocks.with_jobs(|db| db.flush_opt(&without_waiting)).is_ok();
            if total >= self.memtable_bytes / 3 * 2 && call(domain, &rocks, flush) == Some(true) {
                total -= size;
            }
        }
    }
}
