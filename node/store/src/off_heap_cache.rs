//! The off-heap cache: a copy of a replica's indexes, and of each entry's id and indexed fields, in the arena.
//!
//! It has the same keys as the driver, so a query that names only those fields runs on it unchanged. An entry's value
//! here is its header and a *projection*: a document with only those top-level fields, after a first member that
//! holds the length of the real document.
//!
//! Every write goes to both the driver and this cache. After a start or a new declaration the cache is filled in the
//! background, and it is not read until it is complete.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tiergrid_api::{Compression, TypeName};

use crate::catalog::{Schema, Type};
use crate::driver::memory::MemoryDriver;
use crate::driver::{Driver, ScanMode, View};
use crate::entry::{Entry, Header};
use crate::error::{Result, StoreError};
use crate::json::{FieldPath, scan};
use crate::keys::{self, KeyRange};
use crate::space::Space;
use crate::state::State;

/// The name of the member that holds the length. A field of this name is never projected.
const LENGTH_NAME: &str = "\0";
const LENGTH_MEMBER: &[u8] = br#"{"\u0000":"#;
const STEP_ROWS: usize = 1024;
const STEP_BYTES: usize = 2 << 20;

pub(crate) struct OffHeapCache {
    space: Arc<Space>,
    rows: Arc<MemoryDriver>,
    /// The key from which rows are still to be copied; `None` once it is complete.
    fill_cursor: Mutex<Option<Vec<u8>>>,
    bytes: Mutex<BTreeMap<TypeName, isize>>,
}

impl Schema {
    fn off_heap_field_names(&self) -> impl Iterator<Item = &str> {
        let paths =
            self.id.iter().chain(&self.routing).chain(self.indexes.iter().flat_map(|index| &index.fields));
        paths.map(|path| path.0[0].as_str()).filter(|name| *name != LENGTH_NAME)
    }

    /// Whether the off-heap cache has all these fields.
    pub(crate) fn covers_off_heap(&self, fields: &[FieldPath]) -> bool {
        fields.iter().all(|path| self.off_heap_field_names().any(|name| name == path.0[0]))
    }
}

fn projection(schema: &Schema, stored: &[u8]) -> Result<Vec<u8>> {
    let (header, document) = Header::split(stored)?;
    let mut projection = [LENGTH_MEMBER, document.len().to_string().as_bytes()].concat();
    for member in scan::members(document)
        .filter(|member| schema.off_heap_field_names().any(|name| *name.as_bytes() == *member.name()))
    {
        [b",\"", member.written, b"\":", member.value]
            .iter()
            .for_each(|part| projection.extend_from_slice(part));
    }
    projection.push(b'}');
    Ok(header.join(&projection).into())
}

/// The type that an entry or index row belongs to.
fn type_of_row<'a>(state: &'a State, key: &[u8]) -> Option<(&'a TypeName, &'a Type)> {
    state.types.iter().find(|(_, entry_type)| match keys::index_id(key) {
        Some(id) => entry_type.schema.indexes.iter().any(|index| index.id == id),
        None => key.starts_with(&keys::entries(entry_type.id)),
    })
}

impl OffHeapCache {
    pub fn new(space: &Arc<Space>, state: &State) -> Arc<Self> {
        let fill_cursor = state
            .types
            .values()
            .any(|entry_type| entry_type.entries > 0)
            .then(|| keys::entries_and_indexes().start);
        let rows = MemoryDriver::new(space.new_map(), Compression::None);
        Arc::new(Self {
            space: space.clone(),
            rows,
            fill_cursor: Mutex::new(fill_cursor),
            bytes: Mutex::default(),
        })
    }

    /// Whether a cache that was built for `before` must be rebuilt for `after`.
    pub fn is_outdated(before: &State, after: &State) -> bool {
        let ids = |schema: &Schema| {
            schema
                .indexes
                .iter()
                .map(|index| (index.id, index.summary(0).problem.is_some()))
                .collect::<Vec<_>>()
        };
        let differs = |old: &Type, new: &Type| {
            !Arc::ptr_eq(&old.schema, &new.schema)
                && (ids(&old.schema) != ids(&new.schema)
                    || !old.schema.off_heap_field_names().eq(new.schema.off_heap_field_names()))
        };
        before
            .types
            .iter()
            .any(|(name, old)| old.entries > 0 && after.types.get(name).is_some_and(|new| differs(old, new)))
    }

    pub fn is_complete(&self) -> bool {
        self.fill_cursor.lock().is_none()
    }

    pub fn snapshot(&self) -> Arc<dyn View> {
        self.rows.clone().snapshot()
    }

    /// Applies a write that the driver has just applied.
    pub fn write<'a>(
        &self,
        state: &State,
        cleared: &[KeyRange],
        rows: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> Result<()> {
        let wanted = keys::entries_and_indexes();
        let mut projected = Vec::new();
        for (key, value) in
            rows.filter(|(key, _)| *wanted.start <= **key && **key < *wanted.end && *key != keys::HEAD)
        {
            projected.push(match (value, type_of_row(state, key).filter(|_| keys::is_entry(key))) {
                (Some(stored), Some((_, entry_type))) => {
                    (key, Some(Cow::Owned(projection(&entry_type.schema, stored)?)))
                }
                _ => (key, value.map(Cow::Borrowed)),
            });
        }
        let mut grown = BTreeMap::<&TypeName, isize>::new();
        self.rows.change(cleared, projected.into_iter(), |key, bytes| {
            type_of_row(state, key)
                .into_iter()
                .for_each(|(name, _)| *grown.entry(name).or_default() += bytes);
        });
        for totals in [&self.bytes, &self.space.off_heap_cache_bytes] {
            let mut totals = totals.lock();
            grown.iter().for_each(|(name, bytes)| *totals.entry((*name).clone()).or_default() += bytes);
        }
        Ok(())
    }

    /// Copies some more rows from the driver, which must not be written meanwhile. Once the cache is complete,
    /// defragments it instead. Returns whether there is more to do.
    pub fn fill(&self, driver: &dyn Driver, state: &State) -> Result<bool> {
        let Some(from) = self.fill_cursor.lock().clone() else { return Ok(self.rows.defragment()) };
        if self.space.shortage().is_some() {
            return Ok(false);
        }
        let mut rows = Vec::new();
        let mut bytes = 0;
        let mut next = None;
        driver.scan(&(from..keys::entries_and_indexes().end), ScanMode::Bulk, &mut |key, value| {
            if rows.len() == STEP_ROWS || bytes >= STEP_BYTES {
                next = Some(key.to_vec());
            } else {
                bytes += value.len();
                rows.push((key.to_vec(), value.to_vec()));
            }
            Ok(next.is_none())
        })?;
        self.write(state, &[], rows.iter().map(|(key, value)| (&key[..], Some(&value[..]))))?;
        *self.fill_cursor.lock() = next;
        Ok(true)
    }

    /// An entry whose document is its projection, padded to the real document's length. Code that depends only on
    /// that length and on the indexed fields gets the same result as with the real document.
    pub fn placeholder(&self, key: &[u8]) -> Result<Option<Entry>> {
        let Some(stored) = self.rows.get(key)? else { return Ok(None) };
        let (header, projection) = Header::split(&stored)?;
        let rest = projection.strip_prefix(LENGTH_MEMBER).ok_or_else(|| StoreError::malformed("a digest"))?;
        let (digits, members) = rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        let mut document = [b"{", members.strip_prefix(b",").unwrap_or(members)].concat();
        document.resize(digits.iter().fold(0, |length, digit| length * 10 + usize::from(digit - b'0')), b' ');
        Ok(Some(Entry { header, document: Bytes::from(document) }))
    }
}

impl Drop for OffHeapCache {
    fn drop(&mut self) {
        let mut totals = self.space.off_heap_cache_bytes.lock();
        self.bytes
            .get_mut()
            .iter()
            .for_each(|(name, bytes)| *totals.entry(name.clone()).or_default() -= bytes);
    }
}
