//! Secondary indexes. Their rows are written in the entry's own batch.
//!
//! An index has several *sections*. The first has exactly one row for each entry, whatever its fields hold. There
//! is another for each field, with a row for each element if that field is an array. A row only ever narrows a
//! search: the condition is tested again on what is found, so an index cannot change an answer.

mod component;
mod rows;

use serde::{Deserialize, Serialize};
use tiergrid_api::json::excerpt;
use tiergrid_api::limits::{INDEX_FIELDS_MAX, INDEXES_MAX};
use tiergrid_api::{IndexDeclaration, IndexState, PartitionCount, Problem};

pub(crate) use self::component::Component;
pub(crate) use self::rows::{IndexRow, Indexer, NewRow};
use crate::json::FieldPath;
use crate::keys;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Index {
    pub id: keys::IndexId,
    pub name: String,
    pub fields: Vec<FieldPath>,
    pub unique: bool,
    pub phase: Phase,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// New writes update it already. The entries from the key `next` on are still to be added.
    Building {
        next: Vec<u8>,
        added: u64,
    },
    Ready,
    /// It has no rows, for this reason.
    Failed(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Section {
    Whole,
    /// The array elements of the field at this position in the index.
    Elements(usize),
    /// The entries in which that field has too many elements to list. Every search for an element looks at them.
    Overflow(usize),
}

/// The state of an index in one partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct IndexSummary {
    /// Its name.
    pub name: String,
    /// Whether it is unique.
    pub unique: bool,
    /// Whether queries use it.
    pub state: IndexState,
    /// About how many of the type's entries it has.
    pub entries: u64,
    /// Why it failed.
    pub problem: Option<String>,
}

impl Index {
    /// The paths of a declared index.
    pub fn compile(declared: &IndexDeclaration) -> Result<Vec<FieldPath>, Problem> {
        let fields: Vec<FieldPath> =
            declared.fields.iter().map(|field| field.parse()).collect::<Result<_, _>>()?;
        let repeats = |at: usize| fields[..at].contains(&fields[at]);
        if !(1..=INDEX_FIELDS_MAX).contains(&fields.len()) || (0..fields.len()).any(repeats) {
            let name = declared.name();
            return Err(Problem::invalid(format!(
                "index `{}` must have 1 to {INDEX_FIELDS_MAX} different `fields`",
                excerpt(&name)
            )));
        }
        Ok(fields)
    }

    /// Checks a type's indexes. A unique one is valid only if entries with equal values are in one partition.
    pub fn check_all(
        declared: &[IndexDeclaration],
        routing: Option<&FieldPath>,
        partitions: PartitionCount,
    ) -> Result<(), Problem> {
        if declared.len() > INDEXES_MAX {
            return Err(Problem::invalid(format!("a type may have at most {INDEXES_MAX} indexes")));
        }
        let mut seen = Vec::new();
        for index in declared {
            let fields = Self::compile(index)?;
            let name = excerpt(&index.name()).into_owned();
            if seen.iter().any(|(other, other_name)| *other == fields || *other_name == index.name()) {
                return Err(Problem::invalid(format!("index `{name}` is declared twice: leave one out")));
            }
            if index.unique && partitions.get() > 1 && routing != fields.first() {
                return Err(Problem::invalid(format!(
                    "index `{name}` cannot be unique, since equal values may lie in different partitions: \
                     start it with the type's routing field, or use a space of one partition"
                )));
            }
            seen.push((fields, index.name()));
        }
        Ok(())
    }

    /// What the keys of a section start with.
    pub fn prefix(&self, section: Section) -> Vec<u8> {
        let mut prefix = keys::index(self.id);
        prefix.push(match section {
            Section::Whole => 0,
            Section::Elements(field) => 0x10 + field as u8,
            Section::Overflow(field) => 0x80 + field as u8,
        });
        prefix
    }

    pub fn summary(&self, entries: u64) -> IndexSummary {
        let (state, entries, problem) = match &self.phase {
            Phase::Building { added, .. } => (IndexState::Building, entries.min(*added), None),
            Phase::Ready => (IndexState::Ready, entries, None),
            Phase::Failed(cause) => (IndexState::Failed, 0, Some(cause.clone())),
        };
        IndexSummary { name: self.name.clone(), unique: self.unique, state, entries, problem }
    }
}
