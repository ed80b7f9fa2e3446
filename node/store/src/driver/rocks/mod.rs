//! The `disk` driver: one RocksDB with one column family and no write-ahead log.

mod fault_domain;
pub mod snapshot;
pub mod statistics;
pub mod table_files;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, DB, DBCompressionType, Env, FlushOptions, InfoLogger,
    LogLevel, Options, ReadOptions, ReadTier, WriteBatch, WriteBufferManager, properties,
};

use tiergrid_api::{Compression, SpaceSettings};

use self::fault_domain::{DbHealth, FaultDomain, FaultDomains};
use self::snapshot::RocksSnapshot;
use self::table_files::{TableFileGrant, TableFiles};
use super::options::{Tuning, WRITE_BUFFERS};
use super::{Batch, Driver, ScanMode, View, Visit};
use crate::error::Result;
use crate::keys::KeyRange;
use crate::{Budget, Space};

/// What all the RocksDBs of a node have in common.
pub struct SharedResources {
    env: Env,
    cores: usize,
    /// The threads that it has for flushes, and for compactions.
    pools: Mutex<(usize, usize)>,
    blocks: Cache,
    block_bytes: usize,
    /// Whether more blocks would push nothing out of this or any other cache.
    has_room: AtomicBool,
    memtables: WriteBufferManager,
    memtable_bytes: usize,
    domains: FaultDomains,
    table_files: Arc<Mutex<TableFiles>>,
    /// Bytes written since the memtables were last looked at.
    written: AtomicUsize,
    /// While the largest of them are being flushed: the round after that in which this began. Otherwise 0.
    flushing_until: AtomicU64,
    stall_millis: AtomicU64,
}

impl SharedResources {
    pub fn new(budget: &Budget) -> Result<Self> {
        let shared = Self {
            env: Env::new()?,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            pools: Mutex::default(),
            blocks: Cache::new_lru_cache(budget.block_cache),
            block_bytes: budget.block_cache,
            has_room: AtomicBool::new(false),
            memtables: WriteBufferManager::new_write_buffer_manager(budget.memtables, false),
            memtable_bytes: budget.memtables,
            domains: FaultDomains::default(),
            table_files: Arc::default(),
            written: AtomicUsize::new(0),
            flushing_until: AtomicU64::new(0),
            stall_millis: AtomicU64::new(0),
        };
        shared.size_pools(0, 0);
        Ok(shared)
    }

    /// Has threads for the jobs that a store may run by its options, beside those that are `held` by a hang.
    fn size_pools(&self, stated_jobs: usize, held: usize) {
        let size = |usual: usize| usual.max(2).max(stated_jobs) + held;
        let flushes = size(self.cores / 4);
        let compactions = size(self.cores / 2);
        if std::mem::replace(&mut *self.pools.lock(), (flushes, compactions)) != (flushes, compactions) {
            let mut env = self.env.clone();
            env.set_high_priority_background_threads(flushes as i32);
            env.set_background_threads(compactions as i32);
        }
    }

    /// The bytes in the block cache and in write buffers.
    pub fn usage(&self) -> (usize, usize) {
        (self.blocks.get_usage(), self.memtables.get_usage())
    }

    /// Notes how much of the node's memory nothing uses. The margin is for what is read until the next call.
    pub fn note_unused(&self, bytes: usize) {
        let room = bytes.min(self.block_bytes.saturating_sub(self.blocks.get_usage()));
        self.has_room.store(room > self.block_bytes / 8, Ordering::Relaxed);
    }

    fn options(&self, settings: &SpaceSettings, tuning: &Tuning, grant: &TableFileGrant) -> Result<Options> {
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
        // An idle replica pays for one block and the filter, so both are small.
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

        // Parsing drops what keeps an attached object alive, so these come after it.
        options.set_env(&self.env);
        options.set_info_logger(InfoLogger::new_callback_logger(LogLevel::Error, |level, report| {
            // The dump of all options at each opening has a level of its own, above all others.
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

    /// Flushes the largest memtables before the budget is reached. At the budget RocksDB flushes whichever
    /// replica writes next, however little it has, and leaves the memory with the quiet ones.
    fn note_written(self: &Arc<Self>, bytes: usize) {
        if self.written.fetch_add(bytes, Ordering::Relaxed) + bytes < self.memtable_bytes / 32 {
            return;
        }
        self.written.store(0, Ordering::Relaxed);
        let allowed = self.memtables.get_buffer_size() - self.memtable_bytes / 3;
        if self.memtables.get_usage() < allowed {
            return;
        }
        // Asking for a flush waits while that RocksDB is stalled. That must not hold this writer up, nor for longer
        // than a round the flushes of other shelves.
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

    /// It keeps only the RocksDB open that it is calling, and passes over shelves that an earlier call is stuck in.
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

pub struct RocksDriver {
    db: DB,
    shared: Arc<SharedResources>,
    /// Whether blocks that are read enter the block cache.
    use_cache: bool,
    /// Whether full write buffers wait for others before they are flushed.
    merges_buffers: bool,
    // These come after `db`, so that they are dropped later.
    domain: Arc<FaultDomain>,
    health: Arc<DbHealth>,
    _grant: TableFileGrant,
    files: Files,
    open: Arc<()>,
}

struct Files {
    path: PathBuf,
    discarded: AtomicBool,
}

impl Drop for Files {
    fn drop(&mut self) {
        if *self.discarded.get_mut() {
            // What is left is removed when the store is next opened.
            let _ = std::fs::remove_dir_all(&self.path);
        }
    }
}

impl RocksDriver {
    pub fn open(space: &Arc<Space>, path: &Path, create: bool) -> Result<Arc<Self>> {
        let shared = &space.engine.rocks;
        let settings = &space.policy().settings;
        let tuning = &space.tuning;
        let grant = TableFileGrant::take(&shared.table_files, tuning.number("max_open_files"));
        let mut options = shared.options(settings, tuning, &grant)?;
        options.create_if_missing(create);
        let rocks = Arc::new(Self {
            db: DB::open(&options, path)?,
            shared: shared.clone(),
            use_cache: settings.storage.use_cache != Some(false),
            merges_buffers: tuning.number("min_write_buffer_number_to_merge") > Some(1),
            domain: shared.domains.of(space, path.metadata()?.dev()),
            health: DbHealth::new(path.to_owned(), tuning.jobs()),
            _grant: grant,
            files: Files { path: path.to_owned(), discarded: AtomicBool::new(false) },
            open: Arc::default(),
        });
        rocks.domain.add(&rocks);
        Ok(rocks)
    }

    /// Makes a call that starts background jobs.
    fn with_jobs<T>(&self, call: impl FnOnce(&DB) -> T) -> T {
        self.health.note_work(0);
        let outcome = call(&self.db);
        self.health.note_work(0);
        outcome
    }

    /// What a flush would free, and none that is under way will.
    fn flushable_bytes(&self) -> usize {
        self.int_property(
            match self.merges_buffers && self.int_property(properties::NUM_RUNNING_FLUSHES) == 0 {
                true => properties::CUR_SIZE_ALL_MEM_TABLES,
                false => properties::CUR_SIZE_ACTIVE_MEM_TABLE,
            },
        ) as usize
    }

    fn read_options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.fill_cache(self.use_cache);
        options
    }

    fn scan_with(
        &self,
        options: ReadOptions,
        range: &KeyRange,
        mode: ScanMode,
        visit: Visit<'_>,
    ) -> Result<()> {
        let is_cached = mode == ScanMode::BulkCacheable && self.shared.has_room.load(Ordering::Relaxed);
        scan(&self.db, options, range, if is_cached { ScanMode::Forward } else { mode }, visit)
    }

    /// Opens files that nobody writes, and leaves them as they are.
    pub fn read_only(shared: &SharedResources, path: &Path) -> Result<impl View + use<>> {
        let grant = TableFileGrant::take(&shared.table_files, None);
        let options = shared.options(&SpaceSettings::default(), &Tuning::default(), &grant)?;
        Ok(ReadOnly { db: DB::open_for_read_only(&options, path, false)?, _grant: grant })
    }
}

struct ReadOnly {
    db: DB,
    _grant: TableFileGrant,
}

impl View for ReadOnly {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        get(&self.db, key, &ReadOptions::default())
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        scan(&self.db, ReadOptions::default(), range, mode, visit)
    }
}

fn get(db: &DB, key: &[u8], options: &ReadOptions) -> Result<Option<Bytes>> {
    Ok(db.get_pinned_opt(key, options)?.map(|value| Bytes::copy_from_slice(&value)))
}

fn scan(db: &DB, mut options: ReadOptions, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
    if range.is_empty() {
        return Ok(());
    }
    options.set_iterate_range(range.clone());
    if matches!(mode, ScanMode::Bulk | ScanMode::BulkCacheable) {
        options.fill_cache(false);
    }
    let mut rows = db.raw_iterator_opt(options);
    if mode == ScanMode::Backward {
        rows.seek_to_last()
    } else {
        rows.seek_to_first()
    }
    while let Some((key, value)) = rows.item()
        && visit(key, value)?
    {
        if mode == ScanMode::Backward { rows.prev() } else { rows.next() }
    }
    Ok(rows.status()?)
}

thread_local! {
    /// Making options costs an allocation, which a get need not pay.
    static LATEST: ReadOptions = ReadOptions::default();
}

impl View for RocksDriver {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if self.use_cache {
            LATEST.with(|options| get(&self.db, key, options))
        } else {
            get(&self.db, key, &self.read_options())
        }
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        self.scan_with(self.read_options(), range, mode, visit)
    }
}

impl Driver for RocksDriver {
    fn write(&self, batch: &Batch) -> Result<()> {
        let bytes = batch
            .rows
            .iter()
            .map(|(key, row)| 16 + key.len() + row.value.as_ref().map_or(0, Bytes::len))
            .sum();
        let mut write = WriteBatch::with_capacity_bytes(bytes);
        batch.cleared.iter().for_each(|range| write.delete_range(&range.start, &range.end));
        for (key, row) in &batch.rows {
            match &row.value {
                Some(value) => write.put(key, value),
                None => write.delete(key),
            }
        }
        self.domain.wait_until_writable();
        self.db.write_without_wal(write)?;
        self.health.note_work(bytes);
        self.shared.note_written(bytes);
        Ok(())
    }

    fn snapshot(self: Arc<Self>) -> Arc<dyn View> {
        Arc::new(RocksSnapshot::new(self))
    }

    fn get_durable(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let mut options = ReadOptions::default();
        options.set_read_tier(ReadTier::Persisted);
        get(&self.db, key, &options)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.with_jobs(DB::flush)?)
    }

    fn checkpoint(&self, directory: &Path) -> Result<()> {
        Ok(self.with_jobs(|db| Checkpoint::new(db)?.create_checkpoint(directory))?)
    }

    fn is_hung(&self) -> bool {
        self.domain.is_hung()
    }

    fn open_files(&self) -> std::sync::Weak<()> {
        Arc::downgrade(&self.open)
    }

    fn discard(&self) {
        self.files.discarded.store(true, Ordering::Relaxed);
    }
}
