//! An entry and its stored form: a byte of flags, the version in seven bytes, the times that the flags
//! announce in eight bytes each, and the document as it arrived.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::{Tier, Version};

use crate::error::{Result, StoreError};
use crate::time::Clock;

const EXPIRES: u8 = 1;
const HELD: u8 = 2;

/// An entry's metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The number of the effect that last changed it.
    pub version: Version,
    /// When its lease ends.
    pub expires: Option<Clock>,
    /// Until when it is hidden from takes.
    pub held_until: Option<Clock>,
}

/// A stored entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Its version, lease and hold.
    pub header: Header,
    /// Its JSON object.
    pub document: Bytes,
}

/// An entry, and the tier that it was read from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Found {
    /// The entry.
    pub entry: Entry,
    /// Where it was read from.
    pub tier: Tier,
}

impl Header {
    /// Whether its lease has not ended at that time.
    pub fn is_live(&self, now: Clock) -> bool {
        self.expires.is_none_or(|end| now < end)
    }

    /// Whether it is hidden from takes at that time.
    pub fn is_held(&self, now: Clock) -> bool {
        self.held_until.is_some_and(|end| now < end)
    }

    /// The header followed by `rest`.
    pub(crate) fn join(&self, rest: &[u8]) -> Bytes {
        let times = || self.expires.iter().chain(&self.held_until);
        let flags = self.expires.map_or(0, |_| EXPIRES) | self.held_until.map_or(0, |_| HELD);
        let mut stored = Vec::with_capacity(8 + 8 * times().count() + rest.len());
        stored.extend((self.version.0 << 8 | u64::from(flags)).to_le_bytes());
        times().for_each(|time| stored.extend(time.0.to_le_bytes()));
        stored.extend_from_slice(rest);
        stored.into()
    }

    /// The reverse of [`Self::join`].
    #[inline]
    pub(crate) fn split(mut stored: &[u8]) -> Result<(Self, &[u8])> {
        let mut word = || {
            let (word, rest) = stored.split_first_chunk().ok_or_else(|| StoreError::malformed("an entry"))?;
            stored = rest;
            Result::Ok(u64::from_le_bytes(*word))
        };
        let first = word()?;
        if first as u8 & !(EXPIRES | HELD) != 0 {
            return Err(StoreError::malformed("an entry"));
        }
        let mut time = |flag: u8| (first as u8 & flag != 0).then(|| word().map(Clock)).transpose();
        let header = Self { version: Version(first >> 8), expires: time(EXPIRES)?, held_until: time(HELD)? };
        Ok((header, stored))
    }
}

impl Entry {
    pub(crate) fn decode(stored: &Bytes) -> Result<Self> {
        let (header, document) = Header::split(stored)?;
        Ok(Self { header, document: stored.slice(stored.len() - document.len()..) })
    }
}
