//! Maintaining indexes, enforcing the unique ones, and building new ones in steps.

use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::json::excerpt;
use tiergrid_api::planted::planted;
use tiergrid_api::{EntryKey, ErrorCode, IndexDeclaration, Problem, TypeName};

use super::{Applier, ApplyResult};
use crate::catalog::Schema;
use crate::driver::ScanMode;
use crate::entry::{Entry, Header};
use crate::error::Result;
use crate::index::{Index, IndexRow, Indexer, NewRow, Phase};
use crate::keys;

/// One step of a build ends at this many entries, or after the entry that reaches `STEP_BYTES_MAX`.
const STEP_ENTRIES_MAX: usize = 2000;
const STEP_BYTES_MAX: usize = 2 << 20;

impl Applier<'_> {
    /// Calls `work` with the type's indexer, unless it has no indexes. The indexer is reused for the next entry.
    fn with_indexer<T: Default>(
        &mut self,
        name: &TypeName,
        work: impl FnOnce(&mut Self, &mut Indexer) -> T,
    ) -> T {
        let schema = &self.state.types[name].schema;
        if schema.indexes.is_empty() {
            return T::default();
        }
        let kept = self.indexer.take().filter(|(made_for, _)| Arc::ptr_eq(made_for, schema));
        let (schema, mut indexer) = kept.unwrap_or_else(|| (schema.clone(), Indexer::new(&schema.indexes)));
        let done = work(self, &mut indexer);
        self.indexer = Some((schema, indexer));
        done
    }

    pub(super) fn move_index_rows(
        &mut self,
        name: &TypeName,
        identity: &[u8],
        before: Option<&Entry>,
        after: Option<&Entry>,
    ) {
        self.with_indexer(name, |applier, indexer| {
            if let Some(old) = before {
                indexer
                    .rows(identity, old.header, &old.document)
                    .into_iter()
                    .for_each(|row| applier.batch.delete(row.key));
            }
            if let Some(new) = after.filter(|_| !(planted("skip-index-update") && before.is_some())) {
                indexer
                    .rows(identity, new.header, &new.document)
                    .into_iter()
                    .for_each(|row| applier.batch.put(row.key, row.value));
            }
        });
    }

    /// Finds another live entry with the same values in a unique index.
    fn find_duplicate(&self, row: &NewRow<'_>) -> Result<Option<EntryKey>> {
        let Some(length) = row.exclusive else { return Ok(None) };
        let mut duplicate = None;
        self.batch.scan(
            &**self.driver,
            &keys::prefix_range(&row.key[..length]),
            ScanMode::Forward,
            &mut |key, value| {
                let other = IndexRow::decode(key, value)?;
                if key != row.key && other.header.is_live(self.state.head.clock) {
                    duplicate = Some(keys::decode_identity(other.identity)?);
                }
                Ok(duplicate.is_none())
            },
        )?;
        Ok(duplicate)
    }

    pub(super) fn check_unique(
        &mut self,
        name: &TypeName,
        identity: &[u8],
        document: &[u8],
    ) -> ApplyResult<()> {
        if !self.state.types[name].schema.indexes.iter().any(|index| index.unique) {
            return Ok(());
        }
        let header = Header { version: self.state.head.last_version, expires: None, held_until: None };
        let violation = self.with_indexer(name, |applier, indexer| {
            let rows = indexer.rows(identity, header, document);
            rows.iter().find_map(|row| {
                Some(
                    applier
                        .find_duplicate(row)
                        .transpose()?
                        .map(|duplicate| (duplicate, row.index.name.clone())),
                )
            })
        });
        let Some((duplicate, index)) = violation.transpose()? else { return Ok(()) };
        let detail = format!(
            "entry {:?} has the same values in the unique index `{index}`: change them, or that entry",
            excerpt(duplicate.id.as_str())
        );
        Err(Problem::new(ErrorCode::UniqueViolation, detail).into())
    }

    /// Returns the type's indexes under a new declaration. Unchanged ones keep their rows; dropped ones are cleared.
    pub(super) fn declare_indexes(
        &mut self,
        name: &TypeName,
        declared: &[IndexDeclaration],
    ) -> ApplyResult<Vec<Index>> {
        let paths: Vec<_> = declared.iter().map(Index::compile).collect::<std::result::Result<_, _>>()?;
        let found = self.type_or_new(name)?;
        let mut old = found.schema.indexes.clone();
        let start = keys::entries(found.id);
        let phase = if found.entries == 0 {
            Phase::Ready
        } else {
            Phase::Building { next: start.to_vec(), added: 0 }
        };
        let mut indexes = Vec::new();
        for (declared, fields) in declared.iter().zip(paths) {
            indexes.push(
                match old.iter().position(|index| index.fields == fields && index.unique == declared.unique) {
                    Some(kept) => Index { name: declared.name(), ..old.remove(kept) },
                    None => {
                        self.state.head.last_index += 1;
                        Index {
                            id: keys::IndexId(self.state.head.last_index),
                            name: declared.name(),
                            fields,
                            unique: declared.unique,
                            phase: phase.clone(),
                        }
                    }
                },
            );
        }
        old.iter().for_each(|dropped| self.batch.clear(keys::prefix_range(&keys::index(dropped.id))));
        Ok(indexes)
    }

    /// Takes one step in the first of the type's indexes that is being built.
    pub(super) fn build_index(&mut self, name: &TypeName) -> Result<()> {
        let Some(found) = self.state.types.get(name) else { return Ok(()) };
        let building =
            found.schema.indexes.iter().enumerate().find_map(|(position, index)| match &index.phase {
                Phase::Building { next, added } => Some((position, index.clone(), next.clone(), *added)),
                _ => None,
            });
        let Some((position, index, next, added)) = building else { return Ok(()) };
        let mut entries = Vec::new();
        let mut bytes = 0;
        let mut phase = Phase::Ready;
        self.batch.scan(
            &**self.driver,
            &(next..keys::prefix_end(&keys::entries(found.id))),
            ScanMode::Bulk,
            &mut |key, stored| {
                if entries.len() == STEP_ENTRIES_MAX || bytes >= STEP_BYTES_MAX {
                    phase = Phase::Building { next: key.to_vec(), added: added + entries.len() as u64 };
                    return Ok(false);
                }
                bytes += key.len() + stored.len();
                entries.push((keys::identity(key).to_vec(), Entry::decode(&Bytes::copy_from_slice(stored))?));
                Ok(true)
            },
        )?;
        if let Some(cause) = self.add_to_index(&index, &entries)? {
            self.batch.clear(keys::prefix_range(&keys::index(index.id)));
            phase = Phase::Failed(cause);
        }
        Arc::<Schema>::make_mut(&mut self.type_mut(name).schema).indexes[position].phase = phase;
        Ok(())
    }

    /// Adds entries to an index. Returns the reason if two of them violate its uniqueness.
    fn add_to_index(&mut self, index: &Index, entries: &[(Vec<u8>, Entry)]) -> Result<Option<String>> {
        let mut indexer = Indexer::new(std::slice::from_ref(index));
        for (identity, entry) in entries {
            for row in indexer.rows(identity, entry.header, &entry.document) {
                if let Some(duplicate) =
                    self.find_duplicate(&row)?.filter(|_| entry.header.is_live(self.state.head.clock))
                {
                    let ids = [duplicate, keys::decode_identity(identity)?]
                        .map(|key| excerpt(key.id.as_str()).into_owned());
                    return Ok(Some(format!(
                        "entries {:?} and {:?} have the same values: drop the index, mend the entries, and declare it again",
                        ids[0], ids[1]
                    )));
                }
                self.batch.put(row.key, row.value);
            }
        }
        Ok(None)
    }
}
