//! What a store does in the background, in short steps: warming the cache, filling the off-heap cache, and
//! defragmenting. None of it changes the contents.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::Store;
use crate::cache::{CacheKey, CachePriority};
use crate::driver::{Driver, ScanMode};
use crate::entry::Entry;
use crate::error::Result;
use crate::keys;
use crate::state::State;

const STEP_ENTRIES: usize = 512;
const STEP_BYTES: usize = 2 << 20;

/// The progress of cache warming: a pass over the hot entries, then one over the rest, each in key order.
#[derive(Default)]
pub(super) struct WarmUp {
    /// The revision of the hot rules that the hot pass is for.
    rules: u64,
    /// The key at which the hot pass resumes; `None` once it has finished.
    hot: Option<Vec<u8>>,
    /// The same for the second pass.
    rest: Option<Vec<u8>>,
}

impl WarmUp {
    /// Starts warming for a store that has nothing cached yet.
    pub fn start(state: &State) -> Self {
        let from = state.types.values().any(|entry_type| entry_type.entries > 0).then(Vec::new);
        Self { rules: 0, hot: from.clone(), rest: from }
    }
}

impl Store {
    /// Takes one step of background work, which blocks writes for a moment. Returns whether to call it again at once.
    /// Otherwise call it again every second or so.
    pub fn upkeep(&self) -> Result<bool> {
        let mut warm_up = self.writing.lock();
        let (driver, state) = self.current()?;
        let filling = self
            .off_heap_cache()
            .map_or(Ok(false), |off_heap_cache| off_heap_cache.fill(&*driver, &state))?;
        let more = filling || driver.defragment() || self.warm(&mut warm_up, &*driver, &state)?;
        // Let a waiting apply go first, or a run of steps could starve it.
        parking_lot::MutexGuard::unlock_fair(warm_up);
        Ok(more)
    }

    fn warm(&self, progress: &mut WarmUp, driver: &dyn Driver, state: &State) -> Result<bool> {
        let space = &self.space;
        let rules = self.space.rules_revision.load(Relaxed);
        if std::mem::replace(&mut progress.rules, rules) != rules {
            progress.hot = Some(Vec::new());
        }
        let policy = space.policy();
        let hot_pass = progress.hot.is_some();
        let cache = &policy.settings.cache;
        let position = if hot_pass { &mut progress.hot } else { &mut progress.rest };
        // An `all_in_cache` space pauses while memory is short. Other spaces stop warming once the cache is full
        // enough.
        if position.is_none() || policy.keeps_all() && space.shortage().is_some() {
            return Ok(false);
        }
        let mut from = position.take().unwrap_or_default();
        let goal = f64::from(policy.settings.initial_load()) / 100.0;
        let wants_more = || hot_pass || policy.keeps_all() || space.entries.fullness() < goal;
        let types = state.types.iter().filter(|(name, _)| match hot_pass {
            true => policy.has_rule_for(name),
            false => {
                policy.keeps_all()
                    || cache.initial_load_types.as_ref().is_none_or(|types| types.contains(name))
            }
        });
        let ranges = types
            .map(|(_, entry_type)| keys::prefix_range(&keys::entries(entry_type.id)))
            .filter(|range| range.end > from);
        let Some(range) =
            ranges.min_by(|a, b| a.start.cmp(&b.start)).filter(|_| !policy.settings.is_in_memory())
        else {
            return Ok(hot_pass);
        };
        from = from.max(range.start);
        let mut entries = 0;
        let mut bytes = 0;
        let mut next = Some(range.end.clone());
        driver.scan(&(from..range.end), ScanMode::Bulk, &mut |key, stored| {
            if !wants_more() || entries == STEP_ENTRIES || bytes >= STEP_BYTES {
                next = wants_more().then(|| key.to_vec());
                return Ok(false);
            }
            entries += 1;
            bytes += stored.len();
            let entry = Entry::decode(&Bytes::copy_from_slice(stored))?;
            let priority = policy.priority(state, key, &entry);
            if !hot_pass || priority == CachePriority::Hot {
                space.entries.load(CacheKey::new(state.owner, key), entry, priority);
            }
            Ok(true)
        })?;
        *position = next;
        Ok(true)
    }
}
