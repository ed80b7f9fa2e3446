//! What the replicas of each space share on this node, and the background work on their stores.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tiergrid_cluster::SpaceId;
use tiergrid_cluster::replication::Pool;
use tiergrid_store::{Engine, Space, Store};

use super::Assignment;

/// A space lives as long as one of its stores does.
#[derive(Default)]
pub struct Spaces(Mutex<HashMap<SpaceId, Weak<Space>>>);

impl Spaces {
    pub fn of(&self, engine: &Arc<Engine>, assignment: &Assignment) -> io::Result<Arc<Space>> {
        let mut spaces = self.0.lock();
        let described = &assignment.space;
        if let Some(space) = spaces.get(&described.id).and_then(Weak::upgrade) {
            return Ok(space);
        }
        let space = Space::new(engine, described.name.clone(), &described.settings);
        let space = space.map_err(|problem| io::Error::other(problem.detail))?;
        spaces.retain(|_, space| space.strong_count() > 0);
        spaces.insert(described.id, Arc::downgrade(&space));
        Ok(space)
    }

    pub fn all(&self) -> Vec<Arc<Space>> {
        self.0.lock().values().filter_map(Weak::upgrade).collect()
    }
}

/// Runs a store's upkeep. Stores take turns at the pool step by step, and each has one step queued at most.
#[derive(Clone, Default)]
pub struct Upkeep(Arc<AtomicBool>);

impl Upkeep {
    pub fn resume(&self, pool: &Pool, store: &Arc<Store>) {
        if !self.0.swap(true, Ordering::AcqRel) {
            self.clone().step(pool.clone(), Arc::downgrade(store));
        }
    }

    fn step(self, pool: Pool, store: Weak<Store>) {
        // An error is left for the next read or apply to meet, which know what to do about it.
        drop(pool.clone().run(move || {
            match store.upgrade().is_some_and(|store| store.upkeep().unwrap_or(false)) {
                true => self.step(pool, store),
                false => self.0.store(false, Ordering::Release),
            }
        }));
    }
}
