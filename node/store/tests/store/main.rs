//! The store's promises, tested on real RocksDBs and in the arena.
#![expect(clippy::duplicate_mod, reason = "one suite runs against each way of storing")]

mod durability;
mod fixture;
mod limits;
mod tiers;

macro_rules! suite {
    ($name:ident, $settings:tt) => {
        #[path = "suite"]
        mod $name {
            mod indexes;
            mod leases;
            mod model;
            mod takes;
            mod writes;

            fn settings() -> serde_json::Value {
                serde_json::json!($settings)
            }
        }
    };
}

suite!(disk, {});
suite!(memory, {"storage": {"driver": "memory", "compression": "lz4"}});
suite!(off_heap_cache, {"off_heap_cache": {"threshold": "64m"}});
