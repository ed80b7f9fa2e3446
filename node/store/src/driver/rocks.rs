//! The `disk` driver: one RocksDB with one column family and no write-ahead log.

pub mod statistics;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, DB, DBCompressionType, Env, FlushOptions, InfoLogger,
    LogLevel, Options, ReadOptions, ReadTier, Snapshot, WriteBatch, WriteBufferManager, properties,
};

use tiergrid_api::{Compression, SpaceSettings};

use super::{Batch, Driver, View, Visit, Walk};
use crate::Budget;
use crate::error::Result;
use crate::keys::KeyRange;

/// What all the RocksDBs of a node have in common.
pub struct Shared {
    env: Env,
    blocks: Cache,
    block_bytes: usize,
    /// Whether more blocks would push nothing out of this or any other cache.
    has_room: AtomicBool,
    memtables: WriteBufferManager,
    memtable_bytes: usize,
    open: Mutex<Vec<Weak<Rocks>>>,
    /// Bytes written since the memtables were last looked at.
    written: AtomicUsize,
    flushing: AtomicBool,
    stalls: statistics::StallTime,
}

impl Shared {
    pub fn new(budget: &Budget) -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from) as i32;
        let mut env = Env::new()?;
        env.set_background_threads((cores / 2).max(2));
        env.set_high_priority_background_threads((cores / 4).max(2));
        Ok(Self {
            env,
            blocks: Cache::new_lru_cache(budget.block_cache),
            block_bytes: budget.block_cache,
            has_room: AtomicBool::new(false),
            memtables: WriteBufferManager::new_write_buffer_manager(budget.memtables, false),
            memtable_bytes: budget.memtables,
            open: Mutex::default(),
            written: AtomicUsize::new(0),
            flushing: AtomicBool::new(false),
            stalls: Default::default(),
        })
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

    fn options(&self, settings: &SpaceSettings) -> Result<Options> {
        // These have no setter.
        let mut options = Options::default().get_options_from_string("allow_fallocate=false")?;
        options.set_stats_dump_period_sec(0);
        options.set_stats_persist_period_sec(0);
        options.set_max_open_files(256);
        options.set_max_file_opening_threads(1);
        options.set_skip_stats_update_on_db_open(true);
        options.set_table_cache_num_shard_bits(2);
        options.set_max_manifest_file_size(8 << 20);
        options.set_bytes_per_sync(1 << 20);

        options.set_write_buffer_size((self.memtable_bytes / 4).clamp(1 << 20, 32 << 20));
        options.set_max_write_buffer_number(3);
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
        for stated in super::options::stated(&settings.storage) {
            options = options.get_options_from_string(stated)?;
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
        let allowed = self.memtable_bytes / 3 * 2;
        if self.memtables.get_usage() < allowed || self.flushing.swap(true, Ordering::Acquire) {
            return;
        }
        // Asking for a flush waits while that RocksDB is stalled, which must not hold this writer up.
        let shared = self.clone();
        let flusher = std::thread::Builder::new().name("flushing".into()).spawn(move || {
            shared.flush_largest(allowed);
            shared.flushing.store(false, Ordering::Release);
        });
        if flusher.is_err() {
            self.flushing.store(false, Ordering::Release);
        }
    }

    fn flush_largest(&self, allowed: usize) {
        let open: Vec<_> = self.open.lock().iter().filter_map(Weak::upgrade).collect();
        let size = |rocks: &Rocks| {
            rocks.db.property_int_value(properties::CUR_SIZE_ACTIVE_MEM_TABLE).ok().flatten().unwrap_or(0)
                as usize
        };
        let mut sizes: Vec<_> = open.iter().map(|rocks| (size(rocks), rocks)).collect();
        sizes.sort_unstable_by_key(|(size, _)| *size);
        let mut total: usize = sizes.iter().map(|(size, _)| size).sum();
        let mut without_waiting = FlushOptions::default();
        without_waiting.set_wait(false);
        for (size, rocks) in sizes.into_iter().rev().take(8) {
            // A failure shows at that replica's next write.
            if total >= allowed && rocks.db.flush_opt(&without_waiting).is_ok() {
                total -= size;
            }
        }
    }
}

pub struct Rocks {
    db: DB,
    shared: Arc<Shared>,
    /// Whether blocks that are read enter the block cache.
    use_cache: bool,
    stalls: statistics::StallTime,
    /// After `db`, so that it is dropped later.
    files: Files,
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

impl Rocks {
    pub fn open(
        shared: &Arc<Shared>,
        settings: &SpaceSettings,
        path: &Path,
        create: bool,
    ) -> Result<Arc<Self>> {
        let mut options = shared.options(settings)?;
        options.create_if_missing(create);
        let files = Files { path: path.to_owned(), discarded: AtomicBool::new(false) };
        let rocks = Arc::new(Self {
            db: DB::open(&options, path)?,
            shared: shared.clone(),
            use_cache: settings.storage.use_cache != Some(false),
            stalls: Default::default(),
            files,
        });
        let mut open = shared.open.lock();
        open.retain(|other| other.strong_count() > 0);
        open.push(Arc::downgrade(&rocks));
        Ok(rocks)
    }

    fn read_options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.fill_cache(self.use_cache);
        options
    }

    fn scan_with(&self, options: ReadOptions, range: &KeyRange, walk: Walk, visit: Visit<'_>) -> Result<()> {
        let is_cached = walk == Walk::Search && self.shared.has_room.load(Ordering::Relaxed);
        scan(&self.db, options, range, if is_cached { Walk::Forward } else { walk }, visit)
    }

    /// Opens files that nobody writes, and leaves them as they are.
    pub fn read_only(shared: &Shared, path: &Path) -> Result<impl View + use<>> {
        Ok(ReadOnly(DB::open_for_read_only(&shared.options(&SpaceSettings::default())?, path, false)?))
    }
}

struct ReadOnly(DB);

impl View for ReadOnly {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        get(&self.0, key, &ReadOptions::default())
    }

    fn scan(&self, range: &KeyRange, walk: Walk, visit: Visit<'_>) -> Result<()> {
        scan(&self.0, ReadOptions::default(), range, walk, visit)
    }
}

fn get(db: &DB, key: &[u8], options: &ReadOptions) -> Result<Option<Bytes>> {
    Ok(db.get_pinned_opt(key, options)?.map(|value| Bytes::copy_from_slice(&value)))
}

fn scan(db: &DB, mut options: ReadOptions, range: &KeyRange, walk: Walk, visit: Visit<'_>) -> Result<()> {
    if range.is_empty() {
        return Ok(());
    }
    options.set_iterate_range(range.clone());
    if matches!(walk, Walk::Sweep | Walk::Search) {
        options.fill_cache(false);
    }
    let mut rows = db.raw_iterator_opt(options);
    if walk == Walk::Backward {
        rows.seek_to_last()
    } else {
        rows.seek_to_first()
    }
    while let Some((key, value)) = rows.item()
        && visit(key, value)?
    {
        if walk == Walk::Backward { rows.prev() } else { rows.next() }
    }
    Ok(rows.status()?)
}

thread_local! {
    /// Making options costs an allocation, which a get need not pay.
    static LATEST: ReadOptions = ReadOptions::default();
}

impl View for Rocks {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if self.use_cache {
            LATEST.with(|options| get(&self.db, key, options))
        } else {
            get(&self.db, key, &self.read_options())
        }
    }

    fn scan(&self, range: &KeyRange, walk: Walk, visit: Visit<'_>) -> Result<()> {
        self.scan_with(self.read_options(), range, walk, visit)
    }
}

impl Driver for Rocks {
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
        self.db.write_without_wal(write)?;
        self.shared.note_written(bytes);
        Ok(())
    }

    fn snapshot(self: Arc<Self>) -> Arc<dyn View> {
        Arc::new(Pinned::new(self, |rocks| rocks.db.snapshot()))
    }

    fn get_durable(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let mut options = ReadOptions::default();
        options.set_read_tier(ReadTier::Persisted);
        get(&self.db, key, &options)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.db.flush()?)
    }

    fn checkpoint(&self, directory: &Path) -> Result<()> {
        Ok(Checkpoint::new(&self.db)?.create_checkpoint(directory)?)
    }

    fn discard(&self) {
        self.files.discarded.store(true, Ordering::Relaxed);
    }
}

self_cell::self_cell!(
    /// A snapshot that keeps its database open.
    struct Pinned {
        owner: Arc<Rocks>,
        #[covariant]
        dependent: Snapshot,
    }
);

impl Pinned {
    fn options(&self) -> ReadOptions {
        let mut options = self.borrow_owner().read_options();
        options.set_snapshot(self.borrow_dependent());
        options
    }
}

impl View for Pinned {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        get(&self.borrow_owner().db, key, &self.options())
    }

    fn scan(&self, range: &KeyRange, walk: Walk, visit: Visit<'_>) -> Result<()> {
        self.borrow_owner().scan_with(self.options(), range, walk, visit)
    }
}
