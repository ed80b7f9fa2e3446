//! Describing and checking a store's files, without changing them.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use tiergrid_api::{TypeName, Version};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use crate::catalog::TypeSummary;
use crate::directory::Directory;
use crate::document;
use crate::driver::ScanMode;
use crate::engine::Engine;
use crate::entry::Header;
use crate::error::Result;
use crate::index::{Indexer, Phase};
use crate::keys::{self, Timer};
use crate::state::State;

/// What a store holds, as it was last flushed.
pub struct Inspection {
    /// The applied state that was stored with the last batch.
    pub applied_state: Option<Vec<u8>>,
    /// The number of the last effect.
    pub version: Version,
    /// Its types.
    pub types: Vec<TypeSummary>,
    /// The inconsistencies that were found.
    pub faults: Vec<String>,
}

/// A hash of a set of rows that does not depend on their order.
#[derive(Clone, Copy, Default, PartialEq)]
struct RowSetHash {
    rows: u64,
    hash: u128,
}

impl RowSetHash {
    fn add(&mut self, key: &[u8], value: &[u8]) {
        self.rows += 1;
        self.hash = self.hash.wrapping_add(xxh3_128_with_seed(value, xxh3_64(key)));
    }
}

/// The rows that are derived from entries.
#[derive(Default)]
struct Derived {
    indexes: HashMap<keys::IndexId, RowSetHash>,
    timers: RowSetHash,
}

/// The counts, index rows and timers that the entries imply.
#[derive(Default)]
struct Expected {
    derived: Derived,
    entries: BTreeMap<TypeName, u64>,
    indexers: BTreeMap<TypeName, Indexer>,
    /// Entries with an invalid document, or with a version above the store's last.
    invalid: u64,
}

impl Expected {
    fn add(&mut self, state: &State, key: &[u8], value: &[u8]) -> Result<()> {
        let (name, entry_type) = state.type_of(key)?;
        let (header, json) = Header::split(value)?;
        keys::decode_identity(keys::identity(key))?;
        *self.entries.entry(name.clone()).or_default() += 1;
        if header.version > state.head.last_version || document::validate(json).is_err() {
            self.invalid += 1;
            return Ok(());
        }
        for (timer, end) in [(Timer::Lease, header.expires), (Timer::Hold, header.held_until)] {
            if let Some(end) = end {
                self.derived.timers.add(&keys::timer(end, timer, key), name.as_str().as_bytes());
            }
        }
        let indexer =
            self.indexers.entry(name.clone()).or_insert_with(|| Indexer::new(&entry_type.schema.indexes));
        // An array that repeats an element gives the same row twice.
        let rows: BTreeMap<_, _> = (indexer.rows(keys::identity(key), header, json).into_iter())
            .map(|row| (row.key, (row.index.id, row.value)))
            .collect();
        for (key, (index, value)) in rows {
            self.derived.indexes.entry(index).or_default().add(&key, &value);
        }
        Ok(())
    }

    fn compare(&self, state: &State, found: &Derived) -> Vec<String> {
        let mut faults = Vec::new();
        if self.invalid > 0 {
            faults.push(format!("{} entries have an impossible document or version", self.invalid));
        }
        if self.derived.timers != found.timers || found.timers.rows != state.head.timers {
            faults.push("the table of leases and holds does not agree with the entries".to_owned());
        }
        for (name, entry_type) in &state.types {
            let entries = self.entries.get(name).copied().unwrap_or_default();
            if entries != entry_type.entries {
                faults
                    .push(format!("type `{name}` has {entries} entries, but counts {}", entry_type.entries));
            }
            let differing = entry_type.schema.indexes.iter().filter(|index| {
                index.phase == Phase::Ready
                    && self.derived.indexes.get(&index.id) != found.indexes.get(&index.id)
            });
            faults.extend(differing.map(|index| {
                format!("index `{}` of type `{name}` does not agree with the entries", index.name)
            }));
        }
        faults
    }
}

impl Engine {
    /// Reads every row of the store in a directory, with its checksum, and compares the counts, indexes and
    /// leases with the entries. `progress` is told the size of each row.
    pub fn inspect(&self, path: &Path, mut progress: impl FnMut(usize)) -> Result<Inspection> {
        let view = self.backend.open_read_only(&Directory(path.to_owned()).current()?)?;
        let state = State::load(&*view)?;
        let mut expected = Expected::default();
        let mut found = Derived::default();
        view.scan(&keys::all(), ScanMode::Bulk, &mut |key, value| {
            progress(key.len() + value.len());
            if keys::is_entry(key) {
                expected.add(&state, key, value)?;
            } else if let Some(index) = keys::index_id(key) {
                found.indexes.entry(index).or_default().add(key, value);
            } else if keys::is_timer(key) {
                found.timers.add(key, value);
            }
            Ok(true)
        })?;
        Ok(Inspection {
            faults: expected.compare(&state, &found),
            types: state.types.iter().map(|(name, entry_type)| entry_type.summary(name)).collect(),
            version: state.head.last_version,
            applied_state: state.applied_state,
        })
    }
}
