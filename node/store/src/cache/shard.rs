//! One shard of the entry cache: the entries under one lock.

use std::hash::{BuildHasherDefault, Hasher};

use lru::LruCache;

use super::{CacheKey, CacheOwner, CachePriority};
use crate::entry::Entry;

/// Writes are tracked for each stripe of keys, so that a write to another key seldom keeps a reader from inserting.
const STRIPES: usize = 64;
/// What the map and the allocations of one entry cost beyond its bytes.
const OVERHEAD: usize = 224;

/// The maps are keyed by a hash already. Two keys with the same hash evict each other.
#[derive(Default)]
struct IdentityHasher(u64);

impl Hasher for IdentityHasher {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, byte| hash << 8 | u64::from(*byte));
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}

pub(super) struct Cached {
    pub owner: CacheOwner,
    pub key: Box<[u8]>,
    pub entry: Entry,
    pub priority: CachePriority,
    /// When it was last used.
    pub used: u64,
}

impl Cached {
    /// The allocator rounds a document up by an eighth on average.
    pub fn size(&self) -> usize {
        OVERHEAD + self.key.len() + self.entry.document.len() * 9 / 8
    }
}

/// The writes to one stripe of keys. A reader compares it before and after reading the driver, as with a seqlock.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stripe {
    /// Writes in progress.
    pub(super) writers: u32,
    /// Writes ever begun.
    pub(super) writes: u32,
}

pub(super) struct Shard {
    /// By [`CachePriority`].
    lists: [LruCache<u64, Cached, BuildHasherDefault<IdentityHasher>>; 3],
    stripes: [Stripe; STRIPES],
}

impl Shard {
    pub fn new() -> Self {
        Self {
            lists: std::array::from_fn(|_| LruCache::unbounded_with_hasher(Default::default())),
            stripes: [Stripe::default(); STRIPES],
        }
    }

    pub fn len(&self) -> usize {
        self.lists.iter().map(LruCache::len).sum()
    }

    pub fn stripe(&mut self, key: &CacheKey<'_>) -> &mut Stripe {
        &mut self.stripes[(key.hash >> 48) as usize % STRIPES]
    }

    pub fn touch(&mut self, key: &CacheKey<'_>, now: u64) -> Option<Entry> {
        let cached = self.lists.iter_mut().find_map(|list| list.get_mut(&key.hash))?;
        cached.used = now;
        (cached.owner == key.owner && *cached.key == *key.key).then(|| cached.entry.clone())
    }

    /// The hash must not be present.
    pub fn insert(&mut self, hash: u64, cached: Cached) {
        self.lists[cached.priority as usize].put(hash, cached);
    }

    pub fn remove(&mut self, hash: u64) -> Option<Cached> {
        self.lists.iter_mut().find_map(|list| list.pop(&hash))
    }

    pub fn oldest(&self, priority: CachePriority) -> Option<u64> {
        self.lists[priority as usize].peek_lru().map(|(_, cached)| cached.used)
    }

    pub fn pop_oldest(&mut self, priority: CachePriority) -> Option<Cached> {
        self.lists[priority as usize].pop_lru().map(|(_, cached)| cached)
    }

    pub fn hashes_where(&self, wanted: impl Fn(&Cached) -> bool) -> Vec<u64> {
        self.lists.iter().flatten().filter(|(_, cached)| wanted(cached)).map(|(hash, _)| *hash).collect()
    }
}
