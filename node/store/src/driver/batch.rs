//! A write batch that can be read through before it is written, and rolled back to a savepoint.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{ScanMode, View, Visit};
use crate::error::Result;
use crate::keys::KeyRange;

#[derive(Clone)]
pub struct PendingRow {
    /// `None` removes the key.
    pub value: Option<Bytes>,
    /// Whether the entry cache should take the new value even if it did not have the old one.
    pub fill_cache: bool,
}

/// The ranges are cleared first, and then the rows are written.
#[derive(Clone, Default)]
pub struct Batch {
    pub cleared: Vec<KeyRange>,
    pub rows: BTreeMap<Vec<u8>, PendingRow>,
    /// The undo log since the savepoint: each key that was set, with its previous row in the batch.
    undo: Option<Vec<(Vec<u8>, Option<PendingRow>)>>,
}

impl Batch {
    pub fn put(&mut self, key: Vec<u8>, value: Bytes) {
        self.set(key, Some(value), false);
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.set(key, None, false);
    }

    pub fn set(&mut self, key: Vec<u8>, value: Option<Bytes>, fill_cache: bool) {
        let row = PendingRow { value, fill_cache };
        match &mut self.undo {
            Some(undo) => undo.push((key.clone(), self.rows.insert(key, row))),
            None => drop(self.rows.insert(key, row)),
        }
    }

    pub fn clear(&mut self, range: KeyRange) {
        assert!(self.undo.is_none(), "clearing a range cannot be undone");
        self.rows.retain(|key, _| !range.contains(key));
        self.cleared.push(range);
    }

    pub fn savepoint(&mut self) {
        self.undo = Some(Vec::new());
    }

    /// Keeps what was written since the savepoint.
    pub fn release(&mut self) {
        self.undo = None;
    }

    /// Forgets what was written since the savepoint.
    pub fn roll_back(&mut self) {
        for (key, row) in self.undo.take().into_iter().flatten().rev() {
            match row {
                Some(row) => self.rows.insert(key, row),
                None => self.rows.remove(&key),
            };
        }
    }

    fn is_cleared(&self, key: &[u8]) -> bool {
        self.cleared.iter().any(|range| *range.start <= *key && *key < *range.end)
    }

    /// The key's value after the batch: `Some(None)` if it is deleted, and `None` if the batch does not touch it.
    pub fn find(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.rows.get(key).map(|row| row.value.clone()).or(self.is_cleared(key).then_some(None))
    }

    /// Visits a range of `base` as it will be after the batch, in ascending order.
    pub fn scan(&self, base: &dyn View, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let mut pending = self.rows.range::<Vec<u8>, _>(&range.start..&range.end).peekable();
        let mut going = true;
        base.scan(range, mode, &mut |key, value| {
            let mut replaced = false;
            while going && let Some((new_key, row)) = pending.next_if(|(new_key, _)| ***new_key <= *key) {
                replaced = new_key == key;
                going = row.value.as_ref().map_or(Ok(true), |value| visit(new_key, value))?;
            }
            going = going && (replaced || self.is_cleared(key) || visit(key, value)?);
            Ok(going)
        })?;
        while going && let Some((key, row)) = pending.next() {
            going = row.value.as_ref().map_or(Ok(true), |value| visit(key, value))?;
        }
        Ok(())
    }
}
