//! A page of results: the first matches in a query's order, within a count and a size.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::EntryKey;

use super::Position;
use crate::entry::Header;
use crate::json::{FieldPath, Node, Object};

/// What keeping a match costs beyond its bytes.
const OVERHEAD: usize = 160;

/// One entry of a page.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hit {
    /// Its place in the order.
    pub position: Position,
    /// Its identity.
    pub key: EntryKey,
    /// Its version and lease.
    pub header: Header,
    /// Its document or the selected part; empty for a candidate.
    pub value: Bytes,
}

/// The first matches in a query's order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Hits {
    /// In order.
    pub hits: Vec<Hit>,
    /// The position of the first match that was left out, if any was. Every match before it is in `hits`.
    pub cutoff: Option<Position>,
}

impl Hit {
    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        OVERHEAD + 2 * self.position.0.len() + self.value.len()
    }
}

/// Keeps the items with the lowest positions, within a count and a size.
pub struct TopN<T> {
    items: BTreeMap<Position, (T, usize)>,
    bytes: usize,
    limit: usize,
    bytes_max: usize,
    pub cutoff: Option<Position>,
}

impl<T> TopN<T> {
    pub fn new(limit: usize, bytes_max: usize) -> Self {
        Self { items: BTreeMap::new(), bytes: 0, limit, bytes_max, cutoff: None }
    }

    pub fn wants(&self, position: &[u8]) -> bool {
        self.cutoff.as_ref().is_none_or(|cutoff| *position < *cutoff.0)
    }

    /// Takes an item that it [wants](Self::wants), with the size of its value.
    pub fn add(&mut self, position: &[u8], item: T, size: usize) {
        let size = OVERHEAD + 2 * position.len() + size;
        self.bytes += size;
        self.items.insert(Position(Bytes::copy_from_slice(position)), (item, size));
        while (self.items.len() > self.limit || self.items.len() > 1 && self.bytes > self.bytes_max)
            && let Some((position, (_, size))) = self.items.pop_last()
        {
            self.bytes -= size;
            self.cutoff = Some(position);
        }
    }

    pub fn pop_first(&mut self) -> Option<(Position, T)> {
        self.items.pop_first().map(|(position, (item, _))| (position, item))
    }
}

/// An object with the given fields at their paths. A field without text is missing, and is left out.
pub fn project<'a>(fields: impl Iterator<Item = (&'a FieldPath, &'a [u8])>) -> Bytes {
    let mut root = Node::Object(Object::default());
    for (path, json) in fields.filter(|(_, json)| !json.is_empty()) {
        let field = path.0.iter().fold(&mut root, |node, name| node.make_object().entry(name));
        *field = Node::of(json);
    }
    root.to_json().into_owned().into()
}
