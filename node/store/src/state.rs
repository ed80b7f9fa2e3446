//! The small part of a replica's contents that is also kept in memory. Each batch publishes a new copy.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::{Span, TypeName, Version, codec};

use crate::cache::CacheOwner;
use crate::catalog::{Revision, Type, TypeRef};
use crate::driver::{ScanMode, View};
use crate::error::{Result, StoreError};
use crate::keys;
use crate::time::{Clock, WallTime};
use crate::tombstone_gaps::TombstoneGaps;

/// The format version of everything that a store keeps.
pub const FORMAT: u32 = 1;

/// A partition's clocks and counters, stored in one row. They are equal on all replicas after the same commands.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Head {
    pub clock: Clock,
    pub wall: WallTime,
    /// The number of the last effect.
    pub last_version: Version,
    /// The id of the last index that was made.
    pub last_index: u32,
    /// How many leases and holds there are.
    pub timers: u64,
    /// None of them ends before this.
    pub next_timer: Option<Clock>,
    /// The periods that have idempotency keys, the later first.
    pub token_periods: [Option<u64>; 2],
}

/// The in-memory state that belongs to one snapshot of the rows.
#[derive(Clone)]
pub struct State {
    pub head: Head,
    /// How far the clock by which idempotency keys age is behind the partition's.
    pub token_delay: Span,
    /// The caller's record of its log position. It is opaque to the store.
    pub applied_state: Option<Vec<u8>>,
    pub types: BTreeMap<TypeName, Type>,
    pub owner: CacheOwner,
    pub tombstone_gaps: TombstoneGaps,
}

/// The request was routed by another layout of its type than the partition has.
pub struct Stale;

impl Head {
    pub fn encode(&self, applied_state: &[u8]) -> Bytes {
        codec::encode(&(FORMAT, self, applied_state)).into()
    }

    /// The head and the applied state in a stored row, if there is one.
    pub fn decode(stored: Option<Bytes>) -> Result<(Self, Option<Vec<u8>>)> {
        let Some(stored) = stored else { return Ok(Default::default()) };
        match codec::decode_prefix(&stored)? {
            (FORMAT, used) => {
                Ok(codec::decode(&stored[used..]).map(|(head, applied_state)| (head, Some(applied_state)))?)
            }
            (other, _) => Err(StoreError::UnknownFormat(other)),
        }
    }
}

impl State {
    pub fn load(view: &dyn View) -> Result<Self> {
        let (head, applied_state) = Head::decode(view.get(keys::HEAD)?)?;
        let mut types = BTreeMap::new();
        view.scan(&keys::prefix_range(keys::TYPES), ScanMode::Forward, &mut |key, value| {
            types.insert(type_name(&key[keys::TYPES.len()..])?, codec::decode(value)?);
            Ok(true)
        })?;
        let token_delay = view.get(keys::TOKEN_DELAY)?.map(|stored| codec::decode(&stored)).transpose()?;
        Ok(Self {
            head,
            token_delay: Span::from_millis(token_delay.unwrap_or_default()),
            applied_state,
            types,
            owner: CacheOwner::fresh(),
            tombstone_gaps: TombstoneGaps::default(),
        })
    }

    /// The type of the entry with this key.
    pub fn type_of(&self, entry: &[u8]) -> Result<(&TypeName, &Type)> {
        let found =
            self.types.iter().find(|(_, entry_type)| entry.starts_with(&keys::entries(entry_type.id)));
        found.ok_or_else(|| StoreError::malformed("an entry's type"))
    }

    /// The type, if it was ever declared or written to.
    pub fn find(&self, target: &TypeRef) -> std::result::Result<Option<&Type>, Stale> {
        let found = self.types.get(&target.name);
        if found.map_or(Revision(0), |found| found.layout) == target.layout { Ok(found) } else { Err(Stale) }
    }
}

pub fn type_name(stored: &[u8]) -> Result<TypeName> {
    let name = str::from_utf8(stored).ok().and_then(|name| name.parse().ok());
    name.ok_or_else(|| StoreError::malformed("a type's name"))
}
