//! What the stores of one space share on a node: its settings, its cache and its limits.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use tiergrid_api::{
    ByteSize, CachePolicy, ErrorCode, HotRule, Problem, SpaceName, SpaceSettings, Tier, TypeName,
};

use crate::arena::Map;
use crate::cache::{CacheKey, CachePriority, EntryCache};
use crate::driver::options::{self, Tuning};
use crate::driver::rocks::SpaceIdentity;
use crate::driver::{Driver, OpenMode, OpenOptions, View};
use crate::engine::Engine;
use crate::entry::{Entry, Found};
use crate::error::StoreError;
use crate::filter::Filter;
use crate::keys;
use crate::state::State;

/// The settings, with their rules compiled.
pub(crate) struct Policy {
    pub settings: SpaceSettings,
    hot: Vec<(TypeName, Filter)>,
}

fn compile(rules: Option<&Vec<HotRule>>) -> Result<Vec<(TypeName, Filter)>, Problem> {
    let rule =
        |rule: &HotRule| Ok((rule.type_name.clone(), Filter::new(None, rule.condition.as_deref(), &[])?));
    let compiled: Result<_, Problem> = rules.into_iter().flatten().map(rule).collect();
    compiled.map_err(|problem| Problem::new(problem.code, format!("in `cache.hot`: {}", problem.detail)))
}

impl Policy {
    fn new(settings: &SpaceSettings) -> Result<Arc<Self>, Problem> {
        Ok(Arc::new(Self { hot: compile(settings.cache.hot.as_ref())?, settings: settings.clone() }))
    }

    pub fn keeps_all(&self) -> bool {
        self.settings.cache.policy == Some(CachePolicy::AllInCache)
    }

    pub fn has_rule_for(&self, name: &TypeName) -> bool {
        self.hot.iter().any(|(ruled, _)| ruled == name)
    }

    fn entries_max(&self) -> usize {
        match self.settings.cache.size {
            _ if self.settings.is_in_memory() => 0,
            Some(size) if !self.keeps_all() => size.try_into().unwrap_or(usize::MAX),
            _ => usize::MAX,
        }
    }

    pub fn priority(&self, state: &State, key: &[u8], entry: &Entry) -> CachePriority {
        let matches = |(name, filter): &(TypeName, Filter)| {
            state.types.get(name).is_some_and(|ruled| key.starts_with(&keys::entries(ruled.id)))
                && filter.matcher().matches(&entry.document)
        };
        match self.hot.iter().any(matches) {
            _ if self.keeps_all() => CachePriority::Pinned,
            true => CachePriority::Hot,
            false => CachePriority::Ordinary,
        }
    }
}

/// One space on one node.
pub struct Space {
    identity: SpaceIdentity,
    pub(crate) engine: Arc<Engine>,
    pub(crate) entries: Arc<EntryCache>,
    tuning: Tuning,
    policy: RwLock<Arc<Policy>>,
    /// The revision of the settings that were last applied.
    configured: Mutex<u64>,
    /// Counts the changes of the hot rules.
    pub(crate) rules_revision: AtomicU64,
    /// What its stores have in the arena: entries under the `memory` driver, or else the off-heap cache.
    off_heap_bytes: Arc<AtomicUsize>,
    pub(crate) off_heap_cache_bytes: Mutex<BTreeMap<TypeName, isize>>,
    pub(crate) hits: AtomicU64,
    misses: AtomicU64,
    hot_misses: AtomicU64,
}

/// A space's cache and off-heap statistics on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpaceStats {
    /// In the entry cache.
    pub cache_entries: usize,
    /// Their size.
    pub cache_bytes: usize,
    /// Gets that the entry cache answered.
    pub hits: u64,
    /// Gets of an existing entry that was not cached.
    pub misses: u64,
    /// The misses whose entry was hot.
    pub hot_misses: u64,
    /// Entries that were evicted from the cache.
    pub evictions: u64,
    /// In the arena.
    pub off_heap_bytes: usize,
    /// The off-heap cache's part of that, by type.
    pub off_heap_cache_bytes: BTreeMap<TypeName, usize>,
}

impl Space {
    /// Checks the settings that only the store understands.
    pub fn check(settings: &SpaceSettings) -> Result<(), Problem> {
        compile(settings.cache.hot.as_ref())?;
        options::check(&settings.storage)
    }

    /// The space with these settings.
    pub fn new(
        engine: &Arc<Engine>,
        name: SpaceName,
        settings: &SpaceSettings,
    ) -> Result<Arc<Self>, Problem> {
        let policy = Policy::new(settings)?;
        let tuning = Tuning::of(&settings.storage);
        // An earlier build may have accepted these options, so the space must open without them.
        for cause in &tuning.rejections {
            tracing::warn!(space = %name, cause, "a harmful RocksDB option is left out");
        }
        Ok(Arc::new(Self {
            identity: SpaceIdentity::new(name),
            engine: engine.clone(),
            entries: EntryCache::new(&engine.cache, policy.entries_max()),
            tuning,
            policy: RwLock::new(policy),
            configured: Mutex::default(),
            rules_revision: AtomicU64::default(),
            off_heap_bytes: Arc::default(),
            off_heap_cache_bytes: Mutex::default(),
            hits: AtomicU64::default(),
            misses: AtomicU64::default(),
            hot_misses: AtomicU64::default(),
        }))
    }

    /// Its name.
    pub fn name(&self) -> &SpaceName {
        &self.identity.name
    }

    /// The error, if this node has too little memory to receive another replica of the space.
    pub fn new_replica_shortage(&self) -> Option<Problem> {
        let engine = &self.engine;
        let arena = &self.engine.arena;
        let cap = arena.settings.size.map(|size| size.0 as f64 * engine.settings().high_watermark / 100.0);
        (engine.is_exhausted() || cap.is_some_and(|cap| arena.used_bytes() as f64 > cap))
            .then(|| self.shortage())?
    }

    /// Applies the settings that may change at run time, unless this `revision` or a later one was applied already.
    pub fn configure(&self, settings: &SpaceSettings, revision: u64) -> Result<(), Problem> {
        let mut configured = self.configured.lock();
        if *configured >= revision {
            return Ok(());
        }
        *configured = revision;
        if self.policy().settings == *settings {
            return Ok(());
        }
        let new = Policy::new(settings)?;
        let old = std::mem::replace(&mut *self.policy.write(), new.clone());
        self.entries.set_entries_max(new.entries_max());
        if old.hot != new.hot {
            self.entries.forget_hot();
            self.rules_revision.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.policy.read().clone()
    }

    pub(crate) fn open_on_disk(&self, path: &Path, mode: OpenMode) -> Result<Arc<dyn Driver>, StoreError> {
        let settings = &self.policy().settings;
        self.engine
            .backend
            .open(path, &OpenOptions { mode, space: &self.identity, settings, tuning: &self.tuning })
    }

    pub(crate) fn new_map(&self) -> Map {
        Map::new(
            self.engine.arena.clone(),
            self.policy().settings.update_threshold().0 as usize,
            self.off_heap_bytes.clone(),
        )
    }

    /// Finds the live entry at `key` in a snapshot. The cache can answer if its entry is no newer than the snapshot.
    pub(crate) fn find_at(
        &self,
        view: &dyn View,
        state: &State,
        key: &[u8],
    ) -> Result<Option<Found>, StoreError> {
        let found = match self.entries.get(CacheKey::new(state.owner, key)) {
            Ok(entry) if entry.header.version <= state.head.last_version => {
                Some(Found { entry, tier: Tier::Cache })
            }
            _ => view
                .get(key)?
                .map(|stored| Entry::decode(&stored))
                .transpose()?
                .map(|entry| Found { entry, tier: view.tier() }),
        };
        Ok(found.filter(|found| found.entry.header.is_live(state.head.clock)))
    }

    /// Counts a cache miss, and returns the priority with which to cache the entry.
    pub(crate) fn missed(&self, state: &State, key: &[u8], entry: &Entry) -> CachePriority {
        let priority = self.policy().priority(state, key, entry);
        self.misses.fetch_add(1, Relaxed);
        self.hot_misses.fetch_add(u64::from(priority == CachePriority::Hot), Relaxed);
        priority
    }

    /// Why the space may not grow on this node. This evicts nothing.
    pub(crate) fn shortage(&self) -> Option<Problem> {
        let memory = self.engine.settings();
        self.shortage_given(self.engine.fixed_bytes() <= memory.bytes_at(memory.write_block))
    }

    /// Evicts from the cache as far as a write may, and then says why the space may still not grow.
    pub(crate) fn shortage_after_eviction(&self) -> Option<Problem> {
        self.shortage_given(self.engine.evict_for_write())
    }

    /// `has_room` is whether the node's memory is below `write_block`.
    fn shortage_given(&self, has_room: bool) -> Option<Problem> {
        let policy = self.policy.read();
        let engine = &self.engine;
        let settings = &policy.settings;
        let memory = engine.settings();
        let name = self.name();
        let limit = settings.storage.memory_threshold.or(settings.off_heap_cache.threshold);
        let uses_arena = settings.is_in_memory() || limit.is_some();
        let arena = &engine.arena;
        let cap = engine.off_heap_max() as f64;
        let off_heap = |cause: String| {
            Some(Problem::new(ErrorCode::OffHeapMemoryShortage, format!("{cause}, or remove entries")))
        };
        if let Some(limit) = limit.filter(|limit| self.off_heap_bytes.load(Relaxed) as u64 > limit.0) {
            let setting =
                if settings.is_in_memory() { "storage.memory_threshold" } else { "off_heap_cache.threshold" };
            off_heap(format!("space `{name}` has over {limit} off-heap on a node: raise its `{setting}`"))
        } else if uses_arena
            && arena.settings.size.is_some()
            && arena.used_bytes() as f64 > cap * memory.write_block / 100.0
        {
            off_heap(format!(
                "a node's off-heap memory is over {}% of {}: raise `off_heap.size`",
                memory.write_block,
                ByteSize(cap as u64)
            ))
        } else if uses_arena
            && arena.metadata_bytes() as f64 > cap * arena.settings.metadata_percentage / 100.0
        {
            off_heap(
                "a node's off-heap bookkeeping is at its limit: raise `off_heap.metadata_percentage`"
                    .to_owned(),
            )
        } else if !has_room && (uses_arena || policy.keeps_all()) {
            let detail = format!(
                "a node's memory is over {}% of {}: raise its --memory, add nodes, or remove entries",
                memory.write_block, memory.size
            );
            Some(Problem::new(ErrorCode::MemoryShortage, detail))
        } else {
            None
        }
    }

    /// Its statistics on this node.
    pub fn stats(&self) -> SpaceStats {
        let by_type = self.off_heap_cache_bytes.lock();
        SpaceStats {
            cache_entries: self.entries.entries.load(Relaxed),
            cache_bytes: self.entries.bytes.load(Relaxed),
            hits: self.hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            hot_misses: self.hot_misses.load(Relaxed),
            evictions: self.entries.evictions.load(Relaxed),
            off_heap_bytes: self.off_heap_bytes.load(Relaxed),
            off_heap_cache_bytes: by_type
                .iter()
                .map(|(name, bytes)| (name.clone(), (*bytes).max(0) as usize))
                .collect(),
        }
    }
}
