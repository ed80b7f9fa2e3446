//! Which partition holds an entry. This is part of the stored format and can never change.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::limits::PARTITIONS_MAX;
use crate::{EntryKey, IdempotencyKey, PartitionId, Problem};

/// How many partitions a space has: 1 to 1,024.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct PartitionCount(u16);

impl PartitionCount {
    /// The number.
    pub fn get(self) -> u16 {
        self.0
    }

    /// Every partition, in order.
    pub fn ids(self) -> impl ExactSizeIterator<Item = PartitionId> + Clone {
        (0..self.0).map(PartitionId)
    }

    /// The partition of an id or routing value: the 64-bit XXH3 of its UTF-8 bytes, modulo the count.
    pub fn partition_of_text(self, text: &str) -> PartitionId {
        PartitionId((xxh3_64(text.as_bytes()) % u64::from(self.0)) as u16)
    }

    /// The partition of an entry: that of its routing value if it has one, otherwise that of its id.
    pub fn partition_of(self, key: &EntryKey) -> PartitionId {
        self.partition_of_text(key.routing.as_ref().map_or(key.id.as_str(), |routing| routing.as_str()))
    }

    /// An idempotency key's home: the partition that records which request the key belongs to.
    pub fn home_of(self, key: &IdempotencyKey) -> PartitionId {
        key.stated_home()
            .map_or_else(|| self.partition_of_text(key.as_str()), |home| PartitionId(home % self.0))
    }
}

impl Default for PartitionCount {
    fn default() -> Self {
        Self(8)
    }
}

impl TryFrom<u64> for PartitionCount {
    type Error = Problem;

    fn try_from(count: u64) -> Result<Self, Problem> {
        match u16::try_from(count) {
            Ok(count @ 1..=PARTITIONS_MAX) => Ok(Self(count)),
            _ => {
                Err(Problem::invalid(format!("`partitions` must be from 1 to {PARTITIONS_MAX}, not {count}")))
            }
        }
    }
}

impl From<PartitionCount> for u64 {
    fn from(count: PartitionCount) -> Self {
        count.0.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_xxh3() {
        // The reference implementation hashes the empty input to 0x2D06800538D394C2.
        let count = PartitionCount::try_from(1024).unwrap();
        assert_eq!(count.partition_of_text(""), PartitionId(0x94C2 % 1024));
    }

    #[test]
    fn a_key_made_for_a_partition_is_at_home_there() {
        let count = PartitionCount::default();
        assert!(count.ids().all(|id| count.home_of(&IdempotencyKey::at_home(id, 99)) == id));
    }
}
