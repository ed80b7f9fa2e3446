//! Reading several fields in one pass over a document.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tiergrid_api::{ErrorCode, Problem};

use super::flat::FlatNames;
use super::{FieldPath, Value, scan};

/// The most fields that one query may name.
const FIELDS_MAX: usize = 1000;

/// A field's place in [`Fields`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot(pub usize);

/// The distinct fields that a filter, query or index reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fields(pub Vec<FieldPath>);

impl Fields {
    pub fn find(&self, path: &FieldPath) -> Option<Slot> {
        self.0.iter().position(|known| known == path).map(Slot)
    }

    pub fn add(&mut self, path: FieldPath) -> Result<Slot, Problem> {
        if let Some(slot) = self.find(&path) {
            return Ok(slot);
        }
        if self.0.len() == FIELDS_MAX {
            return Err(Problem::new(
                ErrorCode::InvalidQuery,
                format!("a query may name at most {FIELDS_MAX} fields"),
            ));
        }
        self.0.push(path);
        Ok(Slot(self.0.len() - 1))
    }
}

/// Where a field's JSON text is. It is empty for a missing field.
pub type Span = Range<usize>;

/// The fields of one entry.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub text: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Row<'a> {
    #[inline]
    pub fn json(&self, slot: Slot) -> &'a [u8] {
        &self.text[self.spans[slot.0].clone()]
    }

    #[inline]
    pub fn value(&self, slot: Slot) -> Value<'a> {
        Value::of(self.json(slot))
    }
}

#[derive(Default)]
struct Branch {
    name: Vec<u8>,
    slot: Option<Slot>,
    /// The slots of all descendants.
    inner_slots: Vec<Slot>,
    children: Vec<Branch>,
}

impl Branch {
    fn read(&self, object: &[u8], base: usize, spans: &mut [Span]) {
        // An earlier member of the same name may have filled them.
        self.inner_slots.iter().for_each(|slot| spans[slot.0] = 0..0);
        for member in scan::members(object) {
            let name = member.name();
            let Some(child) = self.children.iter().find(|child| *child.name == *name) else { continue };
            let start = base + member.offset;
            if let Some(slot) = child.slot {
                spans[slot.0] = start..start + member.value.len();
            }
            if !child.children.is_empty() {
                child.read(member.value, start, spans);
            }
        }
    }
}

/// Finds [`Fields`] in one document after another, without allocating.
pub struct Reader {
    root: Branch,
    flat: Option<FlatNames>,
    spans: Vec<Span>,
}

impl Reader {
    pub fn new(paths: &[FieldPath]) -> Self {
        let mut root = Branch::default();
        for (slot, path) in paths.iter().enumerate() {
            let mut branch = &mut root;
            for name in path.0.iter().map(String::as_bytes) {
                branch.inner_slots.push(Slot(slot));
                let known = branch.children.iter().position(|child| child.name == name);
                let at = known.unwrap_or_else(|| {
                    branch.children.push(Branch { name: name.to_vec(), ..Branch::default() });
                    branch.children.len() - 1
                });
                branch = &mut branch.children[at];
            }
            branch.slot = Some(Slot(slot));
        }
        Self { root, flat: FlatNames::new(paths), spans: vec![0..0; paths.len()] }
    }

    pub fn read<'a>(&'a mut self, document: &'a [u8]) -> Row<'a> {
        if !self.spans.is_empty()
            && !self.flat.as_ref().is_some_and(|flat| flat.read(document, &mut self.spans))
        {
            self.root.read(document, 0, &mut self.spans);
        }
        Row { text: document, spans: &self.spans }
    }
}
