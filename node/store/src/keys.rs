//! The layout of a replica's keys. The first byte names the table; numbers are big-endian.
//!
//! | key | value |
//! | --- | --- |
//! | `d` | the [time that idempotency keys have not aged](crate::state::State::token_delay); since cluster version 2 |
//! | `e` type, identity | an [entry](crate::entry) |
//! | `h` | the format version, the [head](crate::state::Head) and the applied state |
//! | `i` index, section, values, identity | an [index row](crate::index) |
//! | `k` period, hash of an idempotency key | the hash of its request, and the first reply |
//! | `l` time, timer, type, identity | the type's name |
//! | `t` name | a [type](crate::catalog::Type) |
//!
//! An *identity* is the id and, after a 0, the routing value if there is one. Each of their bytes is incremented by
//! one, which UTF-8 has room for. So identities sort by id, by code point, and then by routing value.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tiergrid_api::{EntryId, EntryKey, RoutingValue, TypeName};

use crate::error::{Result, StoreError};
use crate::time::Clock;

pub type KeyRange = Range<Vec<u8>>;

/// Identifies a type in keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TypeId(pub u16);

/// Identifies an index in keys. An id is never used twice in a partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct IndexId(pub u32);

pub const TOKEN_DELAY: &[u8] = b"d";
pub const HEAD: &[u8] = b"h";
pub const TYPES: &[u8] = b"t";
const ENTRY: u8 = b'e';
const INDEX: u8 = b'i';
const TOKEN: u8 = b'k';
const TIMER: u8 = b'l';
const ENTRY_PREFIX_BYTES: usize = 3;

/// The least key above all that start with `prefix`.
pub fn prefix_end(prefix: &[u8]) -> Vec<u8> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX).expect("no key or component starts with 255");
    [&prefix[..last], &[prefix[last] + 1]].concat()
}

/// The least key above `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

pub fn prefix_range(prefix: &[u8]) -> KeyRange {
    prefix.to_vec()..prefix_end(prefix)
}

pub fn all() -> KeyRange {
    vec![0]..vec![u8::MAX]
}

pub fn of_type(name: &TypeName) -> Vec<u8> {
    [TYPES, name.as_str().as_bytes()].concat()
}

pub fn entries(type_id: TypeId) -> [u8; ENTRY_PREFIX_BYTES] {
    let [high, low] = type_id.0.to_be_bytes();
    [ENTRY, high, low]
}

pub fn all_entries() -> KeyRange {
    prefix_range(&[ENTRY])
}

pub fn is_timer(key: &[u8]) -> bool {
    key.first() == Some(&TIMER)
}

pub fn is_entry(key: &[u8]) -> bool {
    key.first() == Some(&ENTRY)
}

/// Whether the key is in one of the two tables that queries scan.
pub fn is_entry_or_index(key: &[u8]) -> bool {
    matches!(key.first(), Some(&(ENTRY | INDEX)))
}

/// A text's bytes, each incremented so that 0 is free to be a separator.
pub fn shifted(text: &str) -> impl Iterator<Item = u8> {
    text.bytes().map(|byte| byte + 1)
}

fn with_identity(prefix: &[u8], key: &EntryKey) -> Vec<u8> {
    let routing = key.routing.as_ref().map(RoutingValue::as_str);
    let mut stored =
        Vec::with_capacity(prefix.len() + key.id.as_str().len() + routing.map_or(0, |text| text.len() + 1));
    stored.extend_from_slice(prefix);
    stored.extend(shifted(key.id.as_str()));
    if let Some(routing) = routing {
        stored.push(0);
        stored.extend(shifted(routing));
    }
    stored
}

pub fn entry(type_id: TypeId, key: &EntryKey) -> Vec<u8> {
    with_identity(&entries(type_id), key)
}

pub fn encode_identity(key: &EntryKey) -> Vec<u8> {
    with_identity(&[], key)
}

/// The identity in an entry's key.
pub fn identity(entry: &[u8]) -> &[u8] {
    entry.get(ENTRY_PREFIX_BYTES..).unwrap_or_default()
}

pub fn decode_identity(identity: &[u8]) -> Result<EntryKey> {
    let mut parts = identity
        .split(|byte| *byte == 0)
        .map(|part| String::from_utf8(part.iter().map(|byte| byte - 1).collect()).ok());
    let mut decode = || {
        let id = EntryId::new(parts.next()??).ok()?;
        let routing = match parts.next() {
            Some(text) => Some(RoutingValue::new(text?).ok()?),
            None => None,
        };
        Some(EntryKey { id, routing })
    };
    decode().ok_or_else(|| StoreError::malformed("an entry's key"))
}

/// The prefix of an index's keys, with spare capacity for the rest of a key.
pub fn index(id: IndexId) -> Vec<u8> {
    let mut prefix = Vec::with_capacity(64);
    prefix.push(INDEX);
    prefix.extend(id.0.to_be_bytes());
    prefix
}

/// The index that a row belongs to.
pub fn index_id(key: &[u8]) -> Option<IndexId> {
    key.strip_prefix(&[INDEX])?.first_chunk().copied().map(u32::from_be_bytes).map(IndexId)
}

/// The range of all entries and index rows. It also contains [`HEAD`], which sorts between them.
pub fn entries_and_indexes() -> KeyRange {
    vec![ENTRY]..vec![INDEX + 1]
}

pub fn tokens(period: u64) -> Vec<u8> {
    [&[TOKEN][..], &period.to_be_bytes()].concat()
}

pub fn token(period: u64, hash: u128) -> Vec<u8> {
    [&[TOKEN][..], &period.to_be_bytes(), &hash.to_be_bytes()].concat()
}

/// What ends when a timer is due.
#[derive(Clone, Copy)]
pub enum Timer {
    Lease,
    Hold,
}

/// The least key of the timers that are due at `time` or later.
pub fn timers(time: Clock) -> Vec<u8> {
    [&[TIMER][..], &time.0.to_be_bytes()].concat()
}

pub fn timer(time: Clock, timer: Timer, entry: &[u8]) -> Vec<u8> {
    [&[TIMER][..], &time.0.to_be_bytes(), &[timer as u8], entry].concat()
}

/// A timer's time, and its entry's key.
pub fn split_timer(key: &[u8]) -> Result<(Clock, &[u8])> {
    match key.get(1..).and_then(<[u8]>::split_first_chunk) {
        Some((time, [_, entry @ ..])) => Ok((Clock(u64::from_be_bytes(*time)), entry)),
        _ => Err(StoreError::malformed("a timer")),
    }
}
