//! The driver of a store on disk. Like RocksDB with no write-ahead log, it keeps writes in memory until a flush.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, mem};

use bytes::Bytes;
use parking_lot::Mutex;
use tiergrid_store::backend::{Batch, Driver, KeyRange, ScanMode, View, Visit};
use tiergrid_store::{Corruption, StoreError};

use super::database::{self, Contents, Database, Edit, Rows};
use super::files::{Access, admit};
use super::random;

/// How often a write is followed by a flush that nobody asked for.
const FLUSH_CHANCE: f64 = 0.01;

type Result<T> = std::result::Result<T, StoreError>;

fn failure(error: io::Error) -> StoreError {
    match error.kind() {
        ErrorKind::InvalidData => StoreError::Damaged(Corruption::Malformed("a table file")),
        _ => StoreError::Io(error),
    }
}

pub(super) struct SimulatedDriver {
    dir: PathBuf,
    state: Mutex<State>,
}

struct State {
    database: Database,
    unflushed: Vec<Edit>,
    /// The values at the last flush, of the keys that have changed since.
    flushed: BTreeMap<Bytes, Option<Bytes>>,
}

/// The rows at one moment.
pub(super) struct Snapshot(Arc<Rows>);

impl Snapshot {
    pub fn read(dir: &Path) -> Result<Self> {
        Ok(Self(Arc::new(Contents::read(dir).map_err(failure)?.rows)))
    }
}

impl SimulatedDriver {
    pub fn open(dir: &Path, create: bool) -> Result<Self> {
        let (database, _) = Database::open(dir, create).map_err(failure)?;
        let state = State { database, unflushed: Vec::new(), flushed: BTreeMap::new() };
        Ok(Self { dir: dir.to_owned(), state: Mutex::new(state) })
    }

    fn current(&self) -> Snapshot {
        Snapshot(self.state.lock().database.rows.clone())
    }
}

impl View for Snapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        admit(Access::Read)?;
        Ok(self.0.get(key).cloned())
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        admit(Access::Read)?;
        let mut rows = database::range(&self.0, &range.start..&range.end);
        while let Some((key, value)) = if mode == ScanMode::Backward { rows.next_back() } else { rows.next() }
            && visit(key, value)?
        {}
        Ok(())
    }
}

impl View for SimulatedDriver {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.current().get(key)
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        self.current().scan(range, mode, visit)
    }
}

impl Driver for SimulatedDriver {
    fn write(&self, batch: &Batch) -> Result<()> {
        let mut state = self.state.lock();
        let rows = state.database.rows.clone();
        let cleared = batch.cleared.iter().flat_map(|keys| database::range(&rows, &keys.start..&keys.end));
        let changes = cleared.map(|(key, _)| (key.clone(), None));
        let changes = changes
            .chain(batch.rows.iter().map(|(key, row)| (Bytes::copy_from_slice(key), row.value.clone())));
        let mut edits = Vec::new();
        for (key, value) in changes {
            state.flushed.entry(key.clone()).or_insert_with(|| rows.get(&key).cloned());
            edits.push(match value {
                Some(value) => Edit::Put(key, value),
                None => Edit::Delete(key),
            });
        }
        drop(rows);
        state.database.apply(&edits)?;
        state.unflushed.extend(edits);
        drop(state);
        if random::chance(FLUSH_CHANCE) {
            // A failure shows at the next write.
            let _ = self.flush();
        }
        Ok(())
    }

    fn snapshot(self: Arc<Self>) -> Arc<dyn View> {
        Arc::new(self.current())
    }

    fn get_durable(&self, key: &[u8]) -> Result<Option<Bytes>> {
        admit(Access::Read)?;
        let state = self.state.lock();
        Ok(state.flushed.get(key).cloned().unwrap_or_else(|| state.database.rows.get(key).cloned()))
    }

    fn flush(&self) -> Result<()> {
        let mut state = self.state.lock();
        let edits = mem::take(&mut state.unflushed);
        state.database.append(&edits, true)?;
        state.flushed.clear();
        Ok(())
    }

    /// It is made from the files, and so finds damage that the rows in memory hide.
    fn checkpoint(&self, directory: &Path) -> Result<()> {
        self.flush()?;
        Ok(database::write_copy(Contents::read(&self.dir).map_err(failure)?.rows, directory)?)
    }

    fn discard(&self) {
        // If this fails, the files are removed when the store is next opened.
        let _ = fs::remove_dir_all(&self.dir);
    }
}
