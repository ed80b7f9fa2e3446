//! Background work on a store: warming its caches and defragmenting.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use tiergrid_cluster::replication::Pool;
use tiergrid_store::Store;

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
        // An error is ignored here. The next read or apply meets it too, and stops the replica.
        drop(pool.clone().run(move || {
            match store.upgrade().is_some_and(|store| store.upkeep().unwrap_or(false)) {
                true => self.step(pool, store),
                false => self.0.store(false, Ordering::Release),
            }
        }));
    }
}
