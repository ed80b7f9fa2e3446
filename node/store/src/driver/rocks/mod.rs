//! The `disk` driver: one RocksDB with one column family and no write-ahead log.

mod backend;
mod fault_domain;
mod shared;
pub mod snapshot;
pub mod statistics;
pub mod table_files;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{DB, ReadOptions, ReadTier, WriteBatch, properties};
use tiergrid_api::SpaceSettings;

pub use self::backend::RocksBackend;
pub use self::fault_domain::SpaceIdentity;
use self::fault_domain::{DbHealth, FaultDomain};
pub use self::shared::SharedResources;
use self::snapshot::RocksSnapshot;
use self::table_files::TableFileGrant;
use super::close_signal::{CloseSignal, CloseWaiter};
use super::options::Tuning;
use super::{Batch, Driver, OpenMode, ScanMode, View, Visit};
use crate::error::Result;
use crate::keys::KeyRange;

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
    /// Must be the last field: it is dropped when everything else is closed.
    closed: CloseSignal,
}

struct Files {
    path: PathBuf,
    discarded: AtomicBool,
}

impl Drop for Files {
    fn drop(&mut self) {
        if *self.discarded.get_mut() {
            // If this fails, the files are removed when the store is next opened.
            let _ = std::fs::remove_dir_all(&self.path);
        }
    }
}

impl RocksDriver {
    pub fn open(
        shared: &Arc<SharedResources>,
        space: &SpaceIdentity,
        settings: &SpaceSettings,
        tuning: &Tuning,
        path: &Path,
        mode: OpenMode,
    ) -> Result<Arc<Self>> {
        let grant = TableFileGrant::take(&shared.table_files, tuning.number("max_open_files"));
        let mut options = shared.options(settings, tuning, &grant)?;
        options.create_if_missing(mode == OpenMode::Create);
        let rocks = Arc::new(Self {
            db: DB::open(&options, path)?,
            shared: shared.clone(),
            use_cache: settings.storage.use_cache != Some(false),
            merges_buffers: tuning.number("min_write_buffer_number_to_merge") > Some(1),
            domain: shared.domains.find_or_add(space, path.metadata()?.dev()),
            health: DbHealth::new(path.to_owned(), tuning.jobs()),
            _grant: grant,
            files: Files { path: path.to_owned(), discarded: AtomicBool::new(false) },
            closed: CloseSignal::default(),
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

    /// The bytes that a new flush would free, beyond those that running flushes will.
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

    /// Opens a RocksDB that nobody is writing, without changing its files.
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

    fn close_waiter(&self) -> Option<CloseWaiter> {
        Some(self.closed.waiter())
    }

    fn discard(&self) {
        self.files.discarded.store(true, Ordering::Relaxed);
    }
}
