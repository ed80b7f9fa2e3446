//! The records and votes in the log's database.
//!
//! A key is a replica's id, a tag and, for a record, its index, all big-endian.
//!
//! After a failed write the database must be opened again, which starts a new [`Session`]. A group can use only the
//! session in which it read its state, so it cannot write past a hole that the failure left in its log.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::coverage::Branch;
use crate::replication::platform::{LogBatch, LogDatabase, LogSequence, Platform};
use crate::replication::record::{Position, Record, Vote, from_stored, store_into, to_stored};
use crate::{LogIndex, ReplicaId, StorageResult};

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
    /// See [`LogBatch::compact`].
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

enum Database {
    Open(Box<dyn LogDatabase>),
    Failed(String),
    Closed,
}

pub(super) struct Disk {
    platform: Arc<dyn Platform>,
    dir: PathBuf,
    memory: usize,
    database: RwLock<(Session, Database)>,
    /// The same session, for threads that must not wait behind an opening or a closing.
    session: AtomicU64,
    synced: AtomicU64,
}

impl Disk {
    pub fn open(
        platform: &Arc<dyn Platform>,
        dir: &Path,
        memory: usize,
        create: bool,
    ) -> StorageResult<Self> {
        let database = platform.open_log(dir, memory, create)?;
        Ok(Self {
            platform: platform.clone(),
            dir: dir.to_owned(),
            memory,
            synced: database.sequence().0.into(),
            session: AtomicU64::new(0),
            database: RwLock::new((Session(0), Database::Open(database))),
        })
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

    fn with<T>(
        &self,
        session: Session,
        work: impl FnOnce(&dyn LogDatabase) -> StorageResult<T>,
    ) -> StorageResult<T> {
        match &*self.database.read() {
            (current, Database::Open(database)) if *current == session => work(&**database),
            (_, Database::Failed(cause)) => Err(io::Error::other(cause.clone()).into()),
            _ => Err(io::Error::other("the redo log was closed").into()),
        }
    }

    /// Reads a group's state, after opening the database again if it has failed.
    pub fn recover(&self, replica: ReplicaId) -> StorageResult<Recovered> {
        if matches!(self.database.read().1, Database::Failed(_)) {
            let mut guard = self.database.write();
            if let (Session(count), Database::Failed(_)) = *guard {
                let database = self.platform.open_log(&self.dir, self.memory, false)?;
                *guard = (Session(count + 1), Database::Open(database));
                self.session.store(count + 1, Ordering::Release);
                Branch::LogReopened.reach();
            }
        }
        let session = self.session();
        self.with(session, |database| Ok(Recovered { session, ..recover(database, replica)? }))
    }

    /// The records in `from..until`, stopping once they come to `bytes_max`.
    pub fn read(
        &self,
        session: Session,
        replica: ReplicaId,
        (from, until): (LogIndex, LogIndex),
        bytes_max: usize,
    ) -> StorageResult<Vec<StoredRecord>> {
        self.with(session, |database| read(database, replica, (from, until), bytes_max))
    }

    /// The size of the files that hold flushed records, purged or not.
    pub fn file_bytes(&self) -> StorageResult<u64> {
        self.with(self.session(), |database| database.file_bytes())
    }

    pub fn begin_flush(&self) -> StorageResult<()> {
        self.with(self.session(), |database| database.begin_flush())
    }

    /// Writes the changes atomically.
    pub fn write<'a>(
        &self,
        session: Session,
        changes: impl Iterator<Item = (ReplicaId, &'a Change)> + Clone,
        sync: bool,
    ) -> StorageResult<()> {
        let bytes = changes.clone().map(|(_, change)| change.size()).sum();
        let mut fill = |batch: &mut dyn LogBatch| encode(changes.clone(), batch);
        let mut write = |database: &dyn LogDatabase| {
            database.write(bytes, &mut fill, sync)?;
            if sync {
                self.synced.store(database.sequence().0, Ordering::Release);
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

fn encode<'a>(changes: impl Iterator<Item = (ReplicaId, &'a Change)>, batch: &mut dyn LogBatch) {
    let mut encoded = Vec::new();
    for (replica, change) in changes {
        let record = |index| key(replica, Tag::Record, index);
        match change {
            Change::Append(stored) => {
                encoded.clear();
                encoded.reserve(change.size());
                store_into(stored, &mut encoded);
                batch.put(&record(stored.record.position.index), &encoded);
            }
            Change::Vote(vote) => batch.put(&single(replica, Tag::Vote), &to_stored(vote)),
            Change::Truncate(from) => batch.delete_range(&record(*from)..&single(replica, Tag::End)),
            Change::Purge(from, boundary) => {
                batch.put(&single(replica, Tag::Purged), &to_stored(boundary));
                batch.delete_range(&record(*from)..&record(boundary.position.index.next()));
            }
            Change::Erase => batch.delete_range(&single(replica, Tag::Vote)..&single(replica, Tag::End)),
            Change::Compact => batch.compact(),
        }
    }
}

/// Reads a group's vote, and where its log begins and ends.
pub(super) fn recover(database: &dyn LogDatabase, replica: ReplicaId) -> StorageResult<Recovered> {
    let purged: Option<Boundary> = decode(database.get(&single(replica, Tag::Purged))?)?;
    let first = purged.map_or(LogIndex(0), |purged| purged.position.index.next());
    let last = database.last(&key(replica, Tag::Record, first)..&single(replica, Tag::End))?;
    Ok(Recovered {
        session: Session::default(),
        vote: decode(database.get(&single(replica, Tag::Vote))?)?,
        purged,
        last: decode::<StoredRecord>(last)?.map(|stored| stored.boundary()).or(purged),
    })
}

/// See [`Disk::read`].
pub(super) fn read(
    database: &dyn LogDatabase,
    replica: ReplicaId,
    (from, until): (LogIndex, LogIndex),
    bytes_max: usize,
) -> StorageResult<Vec<StoredRecord>> {
    let mut found = Vec::new();
    let mut bytes = 0;
    database.scan(&key(replica, Tag::Record, from)..&key(replica, Tag::Record, until), &mut |value| {
        bytes += value.len();
        found.push(from_stored(value)?);
        Ok(bytes < bytes_max)
    })?;
    Ok(found)
}

fn decode<T: DeserializeOwned>(value: Option<Vec<u8>>) -> StorageResult<Option<T>> {
    Ok(value.map(|value| from_stored(&value)).transpose()?)
}
