//! A hash of all that has happened. Two runs with the same hash were the same run.

use std::cell::Cell;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::clock;

thread_local!(static HASH: Cell<u64> = const { Cell::new(0) });

/// Adds something that has happened now.
pub fn add(what: &[u8]) {
    HASH.set(xxh3_64_with_seed(what, HASH.get() ^ clock::now().as_micros() as u64));
}

pub fn hash() -> u64 {
    HASH.get()
}
