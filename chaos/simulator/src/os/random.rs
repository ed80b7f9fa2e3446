//! The one source of chance, for the simulation and for the code that it runs.

use std::cell::RefCell;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

thread_local!(static RANDOM: RefCell<StdRng> = RefCell::new(StdRng::seed_from_u64(0)));

pub(super) fn seed(seed: u64) {
    RANDOM.set(StdRng::seed_from_u64(seed));
}

pub fn with<T>(draw: impl FnOnce(&mut StdRng) -> T) -> T {
    RANDOM.with_borrow_mut(draw)
}

pub fn chance(probability: f64) -> bool {
    with(|random| random.random_bool(probability))
}

/// A number from 0 to `most`.
pub fn up_to(most: usize) -> usize {
    with(|random| random.random_range(0..=most))
}

/// A time from half of `most` to all of it.
pub fn about(most: Duration) -> Duration {
    most.mul_f64(with(|random| random.random_range(0.5..=1.0)))
}
