//! The log's RocksDB.
//!
//! A key is a replica's id, a tag and, for a record, its index, all big-endian.
//!
//! After a failed write the database must be opened again, which starts a new [`Session`]. A group can use only the
//! session in which it read its state, so it cannot write past a hole that the failure left in its log.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, DBRecoveryMode, LogLevel, Options};
use rocksdb::{FlushOptions, ReadOptions, WriteBatch, WriteOptions, properties};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::LogSequence;
use crate::files;
use crate::replication::record::{Position, Record, Vote, from_stored, store_into, to_stored};
use crate::{LogIndex, ReplicaId, StorageError, StorageResult};

/// A torn last write is normal after a crash and was never acknowledged. The default mode would also drop, in
/// silence, everything behind damage in the middle.
const RECOVERY_MODE: DBRecoveryMode = DBRecoveryMode::TolerateCorruptedTailRecords;

/// How many bytes of records a group has appended in all, up to some record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Offset(pub u64);

/// A record with the offset of its end.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StoredRecord {
    pub end: Offset,
    pub record: Record,
}

/// A record's position with the offset of its end.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Boundary {
    pub end: Offset,
    pub position: Position,
}

impl StoredRecord {
    pub fn boundary(&self) -> Boundary {
        Boundary { end: self.end, position: self.record.position }
    }
}

pub(super) enum Change {
    Append(StoredRecord),
    Vote(Vote),
    /// Removes the records from this one on.
    Truncate(LogIndex),
    /// Removes the records from the first index up to the boundary.
    Purge(LogIndex, Boundary),
    /// Removes everything of the replica.
    Erase,
    /// Has all files compacted after the next flush. Unlike a manual compaction, this does not delay closing.
    Compact,
}

impl Change {
    /// About how many bytes it writes, if that is more than a few.
    pub fn size(&self) -> usize {
        if let Self::Append(stored) = self { stored.record.size() } else { 0 }
    }
}

/// What a group finds when it starts.
#[derive(Default)]
pub(super) struct Recovered {
    pub session: Session,
    pub vote: Option<Vote>,
    pub purged: Option<Boundary>,
    pub last: Option<Boundary>,
}

/// Counts how often the database was opened again after a failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Session(u64);

#[derive(Clone, Copy)]
pub(super) enum Tag {
    Vote = 0,
    Purged = 1,
    Record = 2,
    End = 3,
}

pub(super) fn key(replica: ReplicaId, tag: Tag, index: LogIndex) -> [u8; 17] {
    let mut key = [tag as u8; 17];
    key[..8].copy_from_slice(&replica.get().to_be_bytes());
    key[9..].copy_from_slice(&index.0.to_be_bytes());
    key
}

fn single(replica: ReplicaId, tag: Tag) -> [u8; 17] {
    key(replica, tag, LogIndex(0))
}

fn failure(error: rocksdb::Error) -> StorageError {
    let message = format!("redo log: {error}");
    match error.kind() {
        rocksdb::ErrorKind::Corruption => StorageError::Corrupt(message),
        _ => StorageError::Io(io::Error::other(message)),
    }
}

enum Database {
    Open(DB),
    Failed(String),
    Closed,
}

pub(super) struct Disk {
    dir: PathBuf,
    options: Options,
    database: RwLock<(Session, Database)>,
    /// The same session, for threads that must not wait behind an opening or a closing.
    session: AtomicU64,
    synced: AtomicU64,
}

impl Disk {
    fn new(dir: &Path, options: Options, database: DB) -> Self {
        Self {
            dir: dir.to_owned(),
            options,
            // Opening flushes whatever it finds in the write-ahead files.
            synced: database.latest_sequence_number().into(),
            session: AtomicU64::new(0),
            database: RwLock::new((Session(0), Database::Open(database))),
        }
    }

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
        // A file with a single deletion is compacted at once. Only `Change::Compact` makes such.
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
        let database = DB::open(&options, dir).map_err(|error| failure(error).at(dir))?;
        options.create_if_missing(false);
        Ok(Self::new(dir, options, database))
    }

    /// Opens a log that nobody writes, and leaves it as it is.
    pub fn read_only(dir: &Path) -> StorageResult<Self> {
        let mut options = Options::default();
        options.set_wal_recovery_mode(RECOVERY_MODE);
        let database =
            DB::open_for_read_only(&options, dir, false).map_err(|error| failure(error).at(dir))?;
        Ok(Self::new(dir, options, database))
    }

    /// Drops the first record of the write-ahead files that is damaged, and all after it.
    pub fn cut(dir: &Path) -> StorageResult<()> {
        let mut options = Options::default();
        options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
        options.set_compression_type(DBCompressionType::None);
        options.set_disable_auto_compactions(true);
        DB::open(&options, dir).and_then(|database| database.flush()).map_err(|error| failure(error).at(dir))
    }

    pub fn session(&self) -> Session {
        Session(self.session.load(Ordering::Acquire))
    }

    pub fn synced(&self) -> LogSequence {
        LogSequence(self.synced.load(Ordering::Acquire))
    }

    pub fn close(&self) {
        self.database.write().1 = Database::Closed;
    }

    fn with<T>(&self, session: Session, work: impl FnOnce(&DB) -> StorageResult<T>) -> StorageResult<T> {
        match &*self.database.read() {
            (current, Database::Open(database)) if *current == session => work(database),
            (_, Database::Failed(cause)) => Err(io::Error::other(cause.clone()).into()),
            _ => Err(io::Error::other("the redo log was closed").into()),
        }
    }

    /// Reads a group's state, after opening the database again if it has failed.
    pub fn recover(&self, replica: ReplicaId) -> StorageResult<Recovered> {
        if matches!(self.database.read().1, Database::Failed(_)) {
            let mut guard = self.database.write();
            if let (Session(count), Database::Failed(_)) = *guard {
                let database = DB::open(&self.options, &self.dir).map_err(failure)?;
                *guard = (Session(count + 1), Database::Open(database));
                self.session.store(count + 1, Ordering::Release);
            }
        }
        let session = self.session();
        self.with(session, |database| {
            let purged: Option<Boundary> = get(database, single(replica, Tag::Purged))?;
            let first = purged.map_or(LogIndex(0), |purged| purged.position.index.next());
            let mut records = records(database, key(replica, Tag::Record, first), single(replica, Tag::End));
            records.seek_to_last();
            records.status().map_err(failure)?;
            let last =
                records.value().map(from_stored::<StoredRecord>).transpose()?.map(|stored| stored.boundary());
            Ok(Recovered {
                session,
                vote: get(database, single(replica, Tag::Vote))?,
                purged,
                last: last.or(purged),
            })
        })
    }

    /// The records in `from..until`, stopping once they come to `bytes_max`.
    pub fn read(
        &self,
        session: Session,
        replica: ReplicaId,
        (from, until): (LogIndex, LogIndex),
        bytes_max: usize,
    ) -> StorageResult<Vec<StoredRecord>> {
        self.with(session, |database| {
            let mut records =
                records(database, key(replica, Tag::Record, from), key(replica, Tag::Record, until));
            let mut found = Vec::new();
            let mut bytes = 0;
            records.seek_to_first();
            while let Some(value) = records.value() {
                bytes += value.len();
                found.push(from_stored(value)?);
                if bytes >= bytes_max {
                    break;
                }
                records.next();
            }
            records.status().map_err(failure)?;
            Ok(found)
        })
    }

    /// The size of the files that hold flushed records, purged or not.
    pub fn file_bytes(&self) -> StorageResult<u64> {
        let size =
            |database: &DB| database.property_int_value(properties::LIVE_SST_FILES_SIZE).map_err(failure);
        Ok(self.with(self.session(), size)?.unwrap_or_default())
    }

    pub fn begin_flush(&self) -> StorageResult<()> {
        let mut options = FlushOptions::default();
        options.set_wait(false);
        self.with(self.session(), |database| database.flush_opt(&options).map_err(failure))
    }

    /// Writes the changes atomically.
    pub fn write<'a>(
        &self,
        session: Session,
        changes: impl Iterator<Item = (ReplicaId, &'a Change)> + Clone,
        sync: bool,
    ) -> StorageResult<()> {
        let bytes = changes.clone().map(|(_, change)| change.size()).sum();
        let mut batch = WriteBatch::with_capacity_bytes(bytes);
        let mut encoded = Vec::new();
        for (replica, change) in changes {
            let record = |index| key(replica, Tag::Record, index);
            match change {
                Change::Append(stored) => {
                    encoded.clear();
                    encoded.reserve(change.size());
                    store_into(stored, &mut encoded);
                    batch.put(record(stored.record.position.index), &encoded);
                }
                Change::Vote(vote) => batch.put(single(replica, Tag::Vote), to_stored(vote)),
                Change::Truncate(from) => batch.delete_range(record(*from), single(replica, Tag::End)),
                Change::Purge(from, boundary) => {
                    batch.put(single(replica, Tag::Purged), to_stored(boundary));
                    batch.delete_range(record(*from), record(boundary.position.index.next()));
                }
                Change::Erase => batch.delete_range(single(replica, Tag::Vote), single(replica, Tag::End)),
                // These lie below and above every key, so their file overlaps all others.
                Change::Compact => [&[0][..], &[u8::MAX; 18]].iter().for_each(|key| batch.delete(key)),
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(sync);
        let write = |database: &DB| {
            database.write_opt(batch, &options).map_err(failure)?;
            if sync {
                self.synced.store(database.latest_sequence_number(), Ordering::Release);
            }
            StorageResult::Ok(())
        };
        let written = self.with(session, |database| Ok(write(database)))?;
        if let Err(error) = &written
            && let (_, database @ Database::Open(_)) = &mut *self.database.write()
        {
            *database = Database::Failed(error.to_string());
        }
        written
    }
}

fn get<T: DeserializeOwned>(database: &DB, key: [u8; 17]) -> StorageResult<Option<T>> {
    Ok(database.get_pinned(key).map_err(failure)?.map(|value| from_stored(&value)).transpose()?)
}

fn records(database: &DB, from: [u8; 17], until: [u8; 17]) -> rocksdb::DBRawIterator<'_> {
    let mut options = ReadOptions::default();
    options.set_iterate_lower_bound(from);
    options.set_iterate_upper_bound(until);
    options.fill_cache(false);
    database.raw_iterator_opt(options)
}
