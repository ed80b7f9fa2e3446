//! The rows that an entry has in its type's indexes.
//!
//! A key is the section's prefix, a [component](super::component) for each field, and the entry's identity. A
//! value is the entry's header, the identity's length in two bytes and, if they are short, the fields' JSON texts,
//! each after its length in one byte. With those, a query on indexed fields needs no document.

use bytes::Bytes;

use super::{Component, Index, Phase, Section};
use crate::entry::Header;
use crate::error::{Result, StoreError};
use crate::json::{Fields, Kind, Reader, Row, Slot, Span, Value, scan};

/// An array with more elements than this gets a single row, in the overflow section.
const ELEMENTS_MAX: usize = 1000;
const COPIED_BYTES_MAX: usize = 255;

/// A row to be written.
pub struct NewRow<'a> {
    pub index: &'a Index,
    pub key: Vec<u8>,
    pub value: Bytes,
    /// If the row must be unique: the length of its key without the identity.
    pub exclusive: Option<usize>,
}

/// Makes the rows of some indexes, with one pass over each document.
pub struct Indexer {
    indexes: Vec<(Index, Vec<Slot>)>,
    reader: Reader,
}

impl Indexer {
    pub fn new(indexes: &[Index]) -> Self {
        let mut fields = Fields::default();
        let kept = indexes.iter().filter(|index| !matches!(index.phase, Phase::Failed(_)));
        let mut slot = |path| fields.add(Clone::clone(path)).expect("indexes have few fields");
        let indexes =
            kept.map(|index| (index.clone(), index.fields.iter().map(&mut slot).collect())).collect();
        Self { indexes, reader: Reader::new(&fields.0) }
    }

    pub fn rows(&mut self, identity: &[u8], header: Header, document: &[u8]) -> Vec<NewRow<'_>> {
        let row = self.reader.read(document);
        let mut rows = Vec::with_capacity(self.indexes.len());
        for (index, slots) in &self.indexes {
            let value = header.join(&summary(identity, row, slots));
            let key = |section, element: Value<'_>| {
                let mut key = index.prefix(section);
                for (place, slot) in
                    slots.iter().enumerate().filter(|_| !matches!(section, Section::Overflow(_)))
                {
                    Component::write(
                        &if section == Section::Elements(place) { element.clone() } else { row.value(*slot) },
                        &mut key,
                    );
                }
                key.extend_from_slice(identity);
                key
            };
            let whole = key(Section::Whole, Value::Null);
            let is_exclusive = index.unique && slots.iter().all(|slot| row.value(*slot).kind() != Kind::Null);
            let exclusive = is_exclusive.then(|| whole.len() - identity.len());
            let mut add = |key, exclusive| rows.push(NewRow { index, key, value: value.clone(), exclusive });
            add(whole, exclusive);
            for (place, slot) in slots.iter().enumerate() {
                let elements = || scan::elements(row.json(*slot));
                if elements().nth(ELEMENTS_MAX).is_some() {
                    add(key(Section::Overflow(place), Value::Null), None);
                    continue;
                }
                let searchable = elements()
                    .map(Value::of)
                    .filter(|element| !matches!(element.kind(), Kind::Null | Kind::Composite));
                searchable.for_each(|element| add(key(Section::Elements(place), element), None));
            }
        }
        rows
    }
}

/// A row's value after its header.
fn summary(identity: &[u8], row: Row<'_>, slots: &[Slot]) -> Vec<u8> {
    let mut summary = Vec::with_capacity(64);
    summary.extend((identity.len() as u16).to_le_bytes());
    let texts = || slots.iter().map(|slot| row.json(*slot));
    if texts().map(<[u8]>::len).sum::<usize>() <= COPIED_BYTES_MAX {
        for text in texts() {
            summary.push(text.len() as u8);
            summary.extend_from_slice(text);
        }
    }
    summary
}

/// A row as it is read.
pub struct IndexRow<'a> {
    pub header: Header,
    pub identity: &'a [u8],
    /// The copied fields, which [`Self::spans`] point into. Empty if they were too long to copy.
    pub copied: &'a [u8],
}

impl<'a> IndexRow<'a> {
    pub fn decode(key: &'a [u8], value: &'a [u8]) -> Result<Self> {
        let (header, summary) = Header::split(value)?;
        let row = summary.split_first_chunk().and_then(|(length, copied)| {
            let start = key.len().checked_sub(u16::from_le_bytes(*length).into())?;
            Some(Self { header, identity: &key[start..], copied })
        });
        row.ok_or_else(|| StoreError::malformed("an index row"))
    }

    /// Where each of the index's fields is.
    pub fn spans(&self) -> impl Iterator<Item = Span> {
        let mut at = 0;
        std::iter::from_fn(move || {
            let start = at + 1;
            at = start + usize::from(*self.copied.get(at)?);
            (at <= self.copied.len()).then_some(start..at)
        })
    }
}
