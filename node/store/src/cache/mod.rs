//! The cache of whole entries: one for each space, within one budget for the node.
//!
//! Invariant: it never has a value that the driver has replaced. A writer removes a key before it writes and inserts
//! the new value afterwards. A reader may insert what it read from the driver only if no write began since its miss.
//!
//! Eviction is LRU across all spaces. Hot entries go only when no ordinary ones are left.

mod shard;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use self::shard::Stripe;
use self::shard::{Cached, Shard};
use crate::entry::Entry;

const SHARDS_MAX: usize = 64;
/// A cache with a low entry limit has few shards, so that its LRU order is nearly exact.
const ENTRIES_PER_SHARD_MIN: usize = 4096;

/// Identifies the store that a cached entry belongs to. A store gets a new one when it installs a checkpoint, which
/// invalidates all its cached entries at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CacheOwner(u64);

impl CacheOwner {
    pub fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// An entry's key with its hash.
#[derive(Clone, Copy)]
pub(crate) struct CacheKey<'a> {
    owner: CacheOwner,
    key: &'a [u8],
    hash: u64,
}

impl<'a> CacheKey<'a> {
    pub fn new(owner: CacheOwner, key: &'a [u8]) -> Self {
        Self { owner, key, hash: xxh3_64_with_seed(key, owner.0) }
    }
}

/// How reluctant the cache is to evict an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CachePriority {
    Ordinary,
    /// It matches a rule of `cache.hot`.
    Hot,
    /// Its space is `all_in_cache`, so it is never evicted.
    Pinned,
}

/// What the caches of a node share.
#[derive(Default)]
pub(crate) struct CacheBudget {
    pub limit: AtomicUsize,
    /// By [`CachePriority`].
    bytes: [AtomicUsize; 3],
    /// A logical clock for LRU order, which counts insertions.
    clock: AtomicU64,
    turn: AtomicUsize,
    caches: RwLock<Vec<Weak<EntryCache>>>,
}

impl CacheBudget {
    pub fn bytes(&self) -> usize {
        self.bytes.iter().map(|bytes| bytes.load(Relaxed)).sum()
    }

    pub fn pinned_bytes(&self) -> usize {
        self.bytes[CachePriority::Pinned as usize].load(Relaxed)
    }

    /// Evicts up to `count` entries while more than `target` bytes are cached.
    pub fn evict(&self, count: usize, target: usize) {
        let caches: Vec<_> = self.caches.read().iter().filter_map(Weak::upgrade).collect();
        let mut evicted = 0;
        let mut empty_turns = 0;
        while evicted < count && empty_turns < SHARDS_MAX && self.bytes() > target {
            let Some(priority) = [CachePriority::Ordinary, CachePriority::Hot]
                .into_iter()
                .find(|priority| self.bytes[*priority as usize].load(Relaxed) > 0)
            else {
                return;
            };
            let turn = self.turn.fetch_add(1, Relaxed);
            let shards = caches
                .iter()
                .filter_map(|cache| Some((cache, cache.shards.get(turn % cache.shards.len().max(1))?)));
            let oldest = shards
                .filter_map(|(cache, shard)| Some((shard.lock().oldest(priority)?, cache, shard)))
                .min_by_key(|(used, ..)| *used);
            match oldest {
                Some((_, cache, shard)) => {
                    cache.evicted(shard.lock().pop_oldest(priority));
                    evicted += 1;
                    empty_turns = 0;
                }
                None => empty_turns += 1,
            }
        }
    }
}

/// One space's entries on this node.
pub(crate) struct EntryCache {
    budget: Arc<CacheBudget>,
    /// Empty for a space that is not cached.
    shards: Vec<Mutex<Shard>>,
    entries_max: AtomicUsize,
    pub entries: AtomicUsize,
    pub bytes: AtomicUsize,
    pub evictions: AtomicU64,
}

impl EntryCache {
    pub fn new(budget: &Arc<CacheBudget>, entries_max: usize) -> Arc<Self> {
        let shards = (0..entries_max.div_ceil(ENTRIES_PER_SHARD_MIN).min(SHARDS_MAX))
            .map(|_| Mutex::new(Shard::new()))
            .collect();
        let cache = Arc::new(Self {
            budget: budget.clone(),
            shards,
            entries_max: entries_max.into(),
            entries: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
            evictions: AtomicU64::new(0),
        });
        let mut caches = budget.caches.write();
        caches.retain(|other| other.strong_count() > 0);
        caches.push(Arc::downgrade(&cache));
        cache
    }

    fn shard(&self, key: &CacheKey<'_>) -> Option<(usize, &Mutex<Shard>)> {
        let number = ((key.hash >> 32) as usize).checked_rem(self.shards.len())?;
        Some((number, &self.shards[number]))
    }

    fn removed(&self, cached: Option<Cached>) -> bool {
        let Some(cached) = cached else { return false };
        self.entries.fetch_sub(1, Relaxed);
        self.bytes.fetch_sub(cached.size(), Relaxed);
        self.budget.bytes[cached.priority as usize].fetch_sub(cached.size(), Relaxed);
        true
    }

    fn evicted(&self, cached: Option<Cached>) -> bool {
        self.evictions.fetch_add(u64::from(cached.is_some()), Relaxed);
        self.removed(cached)
    }

    /// Evicts what a shard has beyond its part of the entry limit.
    fn trim(&self, number: usize, shard: &mut Shard) {
        let all = self.entries_max.load(Relaxed);
        let shards = self.shards.len();
        while shard.len() > all / shards + usize::from(number < all % shards)
            && self.evicted(
                shard.pop_oldest(CachePriority::Ordinary).or_else(|| shard.pop_oldest(CachePriority::Hot)),
            )
        {}
    }

    /// Calls `allowed` under the shard's lock, and caches the entry if that says so.
    fn insert_if(
        &self,
        key: CacheKey<'_>,
        entry: Option<(Entry, CachePriority)>,
        allowed: impl FnOnce(&mut Stripe) -> bool,
    ) {
        let Some((number, shard)) = self.shard(&key) else { return };
        let mut shard = shard.lock();
        let limit = self.budget.limit.load(Relaxed);
        if !allowed(shard.stripe(&key)) {
            return;
        }
        let Some((entry, priority)) = entry else { return };
        self.removed(shard.remove(key.hash));
        let cached = Cached {
            owner: key.owner,
            key: key.key.into(),
            entry,
            priority,
            used: self.budget.clock.fetch_add(1, Relaxed),
        };
        // One entry must not push out much of the cache.
        if priority != CachePriority::Pinned && cached.size() > limit / 16 {
            return;
        }
        self.entries.fetch_add(1, Relaxed);
        self.bytes.fetch_add(cached.size(), Relaxed);
        self.budget.bytes[priority as usize].fetch_add(cached.size(), Relaxed);
        shard.insert(key.hash, cached);
        self.trim(number, &mut shard);
        drop(shard);
        if self.budget.bytes() > limit {
            self.budget.evict(usize::MAX, limit - limit / 1024);
        }
    }

    /// Returns the entry. On a miss, returns the state of the key's stripe, to be passed to [`Self::fill`].
    pub fn get(&self, key: CacheKey<'_>) -> Result<Entry, Stripe> {
        let mut shard = self.shard(&key).ok_or(Stripe::default())?.1.lock();
        shard.touch(&key, self.budget.clock.load(Relaxed)).ok_or_else(|| *shard.stripe(&key))
    }

    /// Inserts what was read from the driver after a miss, unless a write to the stripe may have come between.
    pub fn fill(&self, key: CacheKey<'_>, missed: Stripe, entry: Entry, priority: CachePriority) {
        self.insert_if(key, Some((entry, priority)), |stripe| missed.writers == 0 && *stripe == missed);
    }

    /// Inserts an entry that was read while writes to its store were locked out.
    pub fn load(&self, key: CacheKey<'_>, entry: Entry, priority: CachePriority) {
        self.insert_if(key, Some((entry, priority)), |_| true);
    }

    /// Call before the key is written. Returns whether it was cached.
    pub fn begin_write(&self, key: CacheKey<'_>) -> bool {
        let Some((_, shard)) = self.shard(&key) else { return false };
        let mut shard = shard.lock();
        let stripe = shard.stripe(&key);
        stripe.writers += 1;
        stripe.writes = stripe.writes.wrapping_add(1);
        self.removed(shard.remove(key.hash))
    }

    /// Call after the write, whether or not it worked, with the entry if it is to be cached.
    pub fn end_write(&self, key: CacheKey<'_>, entry: Option<(Entry, CachePriority)>) {
        self.insert_if(key, entry, |stripe| {
            stripe.writers -= 1;
            true
        });
    }

    /// How full it is, from 0 to 1, by whichever limit is nearer.
    pub fn fullness(&self) -> f64 {
        let part = |used: usize, limit: &AtomicUsize| used as f64 / limit.load(Relaxed).max(1) as f64;
        part(self.entries.load(Relaxed), &self.entries_max).max(part(self.budget.bytes(), &self.budget.limit))
    }

    pub fn set_entries_max(&self, entries_max: usize) {
        self.entries_max.store(entries_max, Relaxed);
        self.shards.iter().enumerate().for_each(|(number, shard)| self.trim(number, &mut shard.lock()));
    }

    fn remove_where(&self, unwanted: impl Fn(&Cached) -> bool) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            for hash in shard.hashes_where(&unwanted) {
                self.removed(shard.remove(hash));
            }
        }
    }

    /// Frees the entries of a store that was closed or replaced.
    pub fn forget(&self, owner: CacheOwner) {
        self.remove_where(|cached| cached.owner == owner);
    }

    /// Drops all hot entries, after the hot rules have changed.
    pub fn forget_hot(&self) {
        self.remove_where(|cached| cached.priority == CachePriority::Hot);
    }
}

impl Drop for EntryCache {
    fn drop(&mut self) {
        self.remove_where(|_| true);
    }
}
