//! The redo log's database as a RocksDB.

use std::io;
use std::ops::Range;
use std::path::Path;

use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, DBRecoveryMode, LogLevel, Options};
use rocksdb::{FlushOptions, ReadOptions, WriteBatch, WriteOptions, properties};

use super::{LogBatch, LogDatabase, LogSequence};
use crate::{StorageError, StorageResult, files};

/// A torn last write is normal after a crash and was never acknowledged. The default mode would also drop, in
/// silence, everything behind damage in the middle.
const RECOVERY_MODE: DBRecoveryMode = DBRecoveryMode::TolerateCorruptedTailRecords;

fn failure(error: rocksdb::Error) -> StorageError {
    let message = format!("redo log: {error}");
    match error.kind() {
        rocksdb::ErrorKind::Corruption => StorageError::Corrupt(message),
        _ => StorageError::Io(io::Error::other(message)),
    }
}

pub(crate) struct RocksLog(DB);

impl RocksLog {
    pub fn open(dir: &Path, memory: usize, create: bool) -> StorageResult<Self> {
        let buffer = (memory / 3).clamp(1 << 20, 64 << 20);
        let mut table = BlockBasedOptions::default();
        table.set_block_size(64 << 10);
        table.set_block_cache(&Cache::new_lru_cache(1 << 20));
        let mut options = Options::default();
        options.set_block_based_table_factory(&table);
        options.set_write_buffer_size(buffer);
        options.set_max_write_buffer_number(3);
        // Records are short-lived and seldom read. Let level 0 pile up, so that most are purged before a
        // compaction would copy them.
        options.set_compression_type(DBCompressionType::None);
        options.set_level_zero_file_num_compaction_trigger(((256 << 20) / buffer).clamp(8, 64) as i32);
        options.set_level_zero_slowdown_writes_trigger(192);
        options.set_level_zero_stop_writes_trigger(256);
        options.set_max_bytes_for_level_base(1 << 30);
        // A file with a single deletion is compacted at once. Only `LogBatch::compact` makes such.
        options.add_compact_on_deletion_collector_factory(1, 1, 0.0);
        options.set_wal_recovery_mode(RECOVERY_MODE);
        options.set_allow_concurrent_memtable_write(false);
        options.set_max_file_opening_threads(1);
        // With no limit, every file would be opened at the start, and a long log would open slowly.
        options.set_max_open_files(64);
        options.set_skip_stats_update_on_db_open(true);
        options.set_log_level(LogLevel::Warn);
        options.set_keep_log_file_num(2);
        options.set_stats_dump_period_sec(0);
        options.create_if_missing(create);
        if create {
            files::create_dirs(dir)?;
        }
        DB::open(&options, dir).map(Self).map_err(|error| failure(error).at(dir))
    }

    /// Opens a log that nobody writes, and leaves it as it is.
    pub fn read_only(dir: &Path) -> StorageResult<Self> {
        let mut options = Options::default();
        options.set_wal_recovery_mode(RECOVERY_MODE);
        DB::open_for_read_only(&options, dir, false).map(Self).map_err(|error| failure(error).at(dir))
    }

    /// Drops the first record of the write-ahead files that is damaged, and all after it.
    pub fn cut(dir: &Path) -> StorageResult<()> {
        let mut options = Options::default();
        options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
        options.set_compression_type(DBCompressionType::None);
        options.set_disable_auto_compactions(true);
        DB::open(&options, dir).and_then(|database| database.flush()).map_err(|error| failure(error).at(dir))
    }

    fn rows(&self, keys: Range<&[u8]>) -> rocksdb::DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(keys.start);
        options.set_iterate_upper_bound(keys.end);
        options.fill_cache(false);
        self.0.raw_iterator_opt(options)
    }
}

impl LogDatabase for RocksLog {
    fn get(&self, key: &[u8]) -> StorageResult<Option<Vec<u8>>> {
        self.0.get(key).map_err(failure)
    }

    fn last(&self, keys: Range<&[u8]>) -> StorageResult<Option<Vec<u8>>> {
        let mut rows = self.rows(keys);
        rows.seek_to_last();
        rows.status().map_err(failure)?;
        Ok(rows.value().map(<[u8]>::to_vec))
    }

    fn scan(
        &self,
        keys: Range<&[u8]>,
        visit: &mut dyn FnMut(&[u8]) -> StorageResult<bool>,
    ) -> StorageResult<()> {
        let mut rows = self.rows(keys);
        rows.seek_to_first();
        while let Some(value) = rows.value()
            && visit(value)?
        {
            rows.next();
        }
        rows.status().map_err(failure)
    }

    fn write(&self, bytes: usize, fill: &mut dyn FnMut(&mut dyn LogBatch), sync: bool) -> StorageResult<()> {
        let mut batch = WriteBatch::with_capacity_bytes(bytes);
        fill(&mut batch);
        let mut options = WriteOptions::default();
        options.set_sync(sync);
        self.0.write_opt(batch, &options).map_err(failure)
    }

    /// Opening flushes whatever it finds in the write-ahead files.
    fn sequence(&self) -> LogSequence {
        LogSequence(self.0.latest_sequence_number())
    }

    fn file_bytes(&self) -> StorageResult<u64> {
        Ok(self.0.property_int_value(properties::LIVE_SST_FILES_SIZE).map_err(failure)?.unwrap_or_default())
    }

    fn begin_flush(&self) -> StorageResult<()> {
        let mut options = FlushOptions::default();
        options.set_wait(false);
        self.0.flush_opt(&options).map_err(failure)
    }
}

impl LogBatch for WriteBatch {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        WriteBatch::put(self, key, value);
    }

    fn delete_range(&mut self, keys: Range<&[u8]>) {
        WriteBatch::delete_range(self, keys.start, keys.end);
    }

    fn compact(&mut self) {
        // These lie below and above every key, so their file overlaps all others.
        self.delete([0]);
        self.delete([u8::MAX; 18]);
    }
}
