//! The node's cache of whole entries, least recently used first out.
//!
//! It never has a value that the driver has replaced. A writer takes a key out before it writes and puts the new
//! value in afterwards; a reader may add what it read from the driver only if no writer came between.

use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::{AtomicU64, Ordering};

use lru::LruCache;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Entry;

const SHARDS: usize = 64;
/// Writers are tracked by stripes of keys, so that writes to other keys seldom keep a reader from adding.
const STRIPES: usize = 64;
/// What the map and the allocations of one entry cost beyond its bytes.
const OVERHEAD: usize = 224;

/// Tells apart the contents of stores, and those of one store before and after a checkpoint is installed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner(u64);

impl Owner {
    pub fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// An entry's key with its hash.
#[derive(Clone, Copy)]
pub(crate) struct CacheKey<'a> {
    owner: Owner,
    key: &'a [u8],
    hash: u64,
}

impl<'a> CacheKey<'a> {
    pub fn new(owner: Owner, key: &'a [u8]) -> Self {
        Self { owner, key, hash: xxh3_64_with_seed(key, owner.0) }
    }

    fn stripe(&self) -> usize {
        (self.hash >> 40) as usize % STRIPES
    }
}

/// The map is keyed by hash alone. Two keys with one hash push each other out.
#[derive(Default)]
struct Identity(u64);

impl Hasher for Identity {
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

struct Cached {
    owner: Owner,
    key: Box<[u8]>,
    entry: Entry,
}

impl Cached {
    fn size(&self) -> usize {
        OVERHEAD + self.key.len() + self.entry.document.len()
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stripe {
    writers: u32,
    writes: u64,
}

struct Shard {
    entries: LruCache<u64, Cached, BuildHasherDefault<Identity>>,
    bytes: usize,
    stripes: [Stripe; STRIPES],
}

impl Shard {
    fn remove(&mut self, hash: u64) -> Option<Cached> {
        self.entries.pop(&hash).inspect(|old| self.bytes -= old.size())
    }

    fn insert(&mut self, key: CacheKey<'_>, entry: Entry, limit: usize) {
        let cached = Cached { owner: key.owner, key: key.key.into(), entry };
        self.remove(key.hash);
        if cached.size() > limit / 2 {
            return;
        }
        self.bytes += cached.size();
        self.entries.put(key.hash, cached);
        while self.bytes > limit
            && let Some((_, oldest)) = self.entries.pop_lru()
        {
            self.bytes -= oldest.size();
        }
    }
}

pub(crate) struct EntryCache {
    shards: Vec<Mutex<Shard>>,
    shard_bytes: usize,
}

impl EntryCache {
    pub fn new(bytes: usize) -> Self {
        let shard = |_| Shard {
            entries: LruCache::unbounded_with_hasher(Default::default()),
            bytes: 0,
            stripes: [Stripe::default(); STRIPES],
        };
        Self { shards: (0..SHARDS).map(shard).map(Mutex::new).collect(), shard_bytes: bytes / SHARDS }
    }

    fn shard(&self, key: &CacheKey<'_>) -> &Mutex<Shard> {
        &self.shards[(key.hash >> 32) as usize % SHARDS]
    }

    /// The entry, or else what [`Self::fill`] needs.
    pub fn get(&self, key: CacheKey<'_>) -> Result<Entry, Stripe> {
        let mut shard = self.shard(&key).lock();
        match shard.entries.get(&key.hash) {
            Some(cached) if cached.owner == key.owner && *cached.key == *key.key => Ok(cached.entry.clone()),
            _ => Err(shard.stripes[key.stripe()]),
        }
    }

    /// Adds what the driver had at some time after the miss.
    pub fn fill(&self, key: CacheKey<'_>, missed: Stripe, entry: Entry) {
        let mut shard = self.shard(&key).lock();
        if missed.writers == 0 && shard.stripes[key.stripe()] == missed {
            shard.insert(key, entry, self.shard_bytes);
        }
    }

    /// Call before the key is written. Says whether it was cached.
    pub fn begin_write(&self, key: CacheKey<'_>) -> bool {
        let mut shard = self.shard(&key).lock();
        let stripe = &mut shard.stripes[key.stripe()];
        (stripe.writers, stripe.writes) = (stripe.writers + 1, stripe.writes + 1);
        shard.remove(key.hash).is_some()
    }

    /// Call after the write, whether or not it worked, with the entry if it is to be cached.
    pub fn end_write(&self, key: CacheKey<'_>, entry: Option<Entry>) {
        let mut shard = self.shard(&key).lock();
        shard.stripes[key.stripe()].writers -= 1;
        if let Some(entry) = entry {
            shard.insert(key, entry, self.shard_bytes);
        }
    }

    /// Frees what a store that is gone has left.
    pub fn forget(&self, owner: Owner) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            let theirs: Vec<u64> = shard
                .entries
                .iter()
                .filter(|(_, cached)| cached.owner == owner)
                .map(|(hash, _)| *hash)
                .collect();
            for hash in theirs {
                shard.remove(hash);
            }
        }
    }
}
