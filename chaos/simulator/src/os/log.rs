//! The database under a redo log. It also notes how much of each replica's log has truly reached a disk.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use parking_lot::Mutex;
use tiergrid_cluster::replication::platform::{LogBatch, LogDatabase};
use tiergrid_cluster::replication::{LogSequence, Position, log_end};
use tiergrid_cluster::{ReplicaId, StorageResult};

use super::database::{Database, Edit, range};
use super::files::{Access, admit};
use super::machine::as_harness;

thread_local!(static DURABLE: RefCell<BTreeMap<ReplicaId, Position>> = RefCell::default());

/// The latest record that a replica has ever had on a disk.
pub fn durable_end(replica: ReplicaId) -> Option<Position> {
    DURABLE.with_borrow(|ends| ends.get(&replica).copied())
}

/// Notes that a replica has a record on a disk, in its log or in its store.
pub fn note_durable(replica: ReplicaId, position: Option<Position>) {
    if let Some(position) = position.max(durable_end(replica)) {
        DURABLE.with_borrow_mut(|ends| ends.insert(replica, position));
    }
}

pub(super) struct SimulatedLog {
    database: Mutex<Database>,
    /// The replicas that have written since the last sync.
    unsynced: Mutex<BTreeSet<ReplicaId>>,
}

impl SimulatedLog {
    pub fn open(dir: &Path, create: bool) -> StorageResult<Self> {
        let (database, edits) = Database::open(dir, create)?;
        let log = Self { database: Mutex::new(database), unsynced: Mutex::default() };
        log.note_written(&edits, true)?;
        Ok(log)
    }

    fn note_written(&self, edits: &[Edit], is_synced: bool) -> StorageResult<()> {
        let writer = |edit: &Edit| match edit {
            Edit::Put(key, _) => Some(ReplicaId::from(u64::from_be_bytes(*key.first_chunk()?))),
            Edit::Delete(_) | Edit::Clear(_) => None,
        };
        self.unsynced.lock().extend(edits.iter().filter_map(writer));
        if is_synced {
            for replica in mem::take(&mut *self.unsynced.lock()) {
                note_durable(replica, as_harness(|| log_end(self, replica))?);
            }
        }
        Ok(())
    }
}

impl LogDatabase for SimulatedLog {
    fn get(&self, key: &[u8]) -> StorageResult<Option<Vec<u8>>> {
        admit(Access::Read)?;
        Ok(self.database.lock().rows.get(key).map(|value| value.to_vec()))
    }

    fn last(&self, keys: Range<&[u8]>) -> StorageResult<Option<Vec<u8>>> {
        admit(Access::Read)?;
        Ok(range(&self.database.lock().rows, keys).next_back().map(|(_, value)| value.to_vec()))
    }

    fn scan(
        &self,
        keys: Range<&[u8]>,
        visit: &mut dyn FnMut(&[u8]) -> StorageResult<bool>,
    ) -> StorageResult<()> {
        admit(Access::Read)?;
        for (_, value) in range(&self.database.lock().rows, keys) {
            if !visit(value)? {
                break;
            }
        }
        Ok(())
    }

    fn write(&self, _: usize, fill: &mut dyn FnMut(&mut dyn LogBatch), sync: bool) -> StorageResult<()> {
        let mut batch = Batch(Vec::new());
        fill(&mut batch);
        let mut database = self.database.lock();
        database.append(&batch.0, sync)?;
        database.apply(&batch.0)?;
        drop(database);
        self.note_written(&batch.0, sync)
    }

    fn sequence(&self) -> LogSequence {
        LogSequence(self.database.lock().written)
    }

    /// It is never compacted.
    fn file_bytes(&self) -> StorageResult<u64> {
        Ok(0)
    }

    fn begin_flush(&self) -> StorageResult<()> {
        Ok(())
    }
}

struct Batch(Vec<Edit>);

impl LogBatch for Batch {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.0.push(Edit::Put(Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)));
    }

    fn delete_range(&mut self, keys: Range<&[u8]>) {
        self.0.push(Edit::Clear(Bytes::copy_from_slice(keys.start)..Bytes::copy_from_slice(keys.end)));
    }

    fn compact(&mut self) {}
}
