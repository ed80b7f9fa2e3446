//! An entry's place in a query's order.

use serde::{Deserialize, Serialize};
use tiergrid_api::EntryKey;

use super::SortField;
use crate::index::Component;
use crate::json::{Row, Value};
use crate::keys;

/// The order keys of the `order_by` fields, inverted where they descend, and then the entry's identity.
///
/// Positions sort as bytes and mean the same on every replica. Any bytes are a valid place to start after.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub bytes::Bytes);

impl Position {
    /// An entry's position in a query without `order_by`.
    pub fn by_id(key: &EntryKey) -> Self {
        Self(keys::encode_identity(key).into())
    }
}

pub fn write(order: &[SortField], row: Row<'_>, identity: &[u8], out: &mut Vec<u8>) {
    for field in order {
        let start = out.len();
        row.value(field.slot).write_order(out);
        if field.descending {
            out[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
    }
    out.extend_from_slice(identity);
}

/// How far the keys under a prefix are sorted in a query's order.
#[derive(Clone, Copy, Debug)]
pub struct Alignment {
    /// This many components after the prefix are the first fields of the order.
    pub fields: usize,
    /// Those all descend, or all ascend.
    pub descending: bool,
    /// Neither the keys nor the order have further fields, so ties are sorted by identity.
    pub complete: bool,
}

/// Where a position lies among the keys under a prefix.
pub struct SeekKey {
    /// Keys that do not start with this are wholly before the position, or wholly after it.
    pub group: Vec<u8>,
    /// Present if the group's keys differ only in their identity.
    pub identity: Option<Vec<u8>>,
}

impl Alignment {
    pub fn seek_key(&self, prefix: &[u8], position: &[u8]) -> SeekKey {
        let flip = if self.descending { u8::MAX } else { 0 };
        let upright: Vec<u8> = position.iter().map(|byte| byte ^ flip).collect();
        let mut group = prefix.to_vec();
        let mut at = 0;
        for _ in 0..self.fields {
            let Some(key) = Value::first_order_key(&upright[at..]) else {
                return SeekKey { group, identity: None };
            };
            let cut = Component::cut(key);
            group.extend_from_slice(&key[..cut.unwrap_or(key.len())]);
            if cut.is_some() {
                return SeekKey { group, identity: None };
            }
            at += key.len();
        }
        SeekKey { group, identity: self.complete.then(|| position[at..].to_vec()) }
    }
}
