//! What this process's replication has done, for its metrics. Recording takes no lock and allocates nothing.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The writes of a redo log that ended with an fsync, and how long each took.
pub static LOG_SYNCS: Histogram = Histogram::new();
/// How often a replica here became its group's leader, by election or by leader transfer.
pub static ELECTIONS_WON: Counter = Counter::new();
/// The bytes of checkpoints that were sent to other nodes.
pub static CHECKPOINT_BYTES_SENT: Counter = Counter::new();
/// The checkpoints that replicas here have installed.
pub static CHECKPOINTS_INSTALLED: Counter = Counter::new();

/// A number that only grows.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// A counter at zero.
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Adds `amount`.
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    /// Its value.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// The upper ends of a [`Histogram`]'s buckets, in microseconds. One more bucket takes what is longer.
pub const BUCKET_MICROS: [u64; 17] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];
const BUCKETS: usize = BUCKET_MICROS.len() + 1;

/// Counts durations by their length.
#[derive(Debug, Default)]
pub struct Histogram {
    buckets: [Counter; BUCKETS],
    nanos: Counter,
}

/// What one or several [`Histogram`]s held at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Distribution {
    /// How many durations fell into each bucket.
    pub buckets: [u64; BUCKETS],
    /// All of them together.
    pub total: Duration,
}

impl Histogram {
    /// An empty one.
    pub const fn new() -> Self {
        Self { buckets: [const { Counter::new() }; BUCKETS], nanos: Counter::new() }
    }

    /// Counts one duration.
    pub fn record(&self, duration: Duration) {
        let nanos = duration.as_nanos() as u64;
        self.buckets[BUCKET_MICROS.iter().take_while(|end| **end * 1000 < nanos).count()].add(1);
        self.nanos.add(nanos);
    }
}

impl<'a> FromIterator<&'a Histogram> for Distribution {
    fn from_iter<I: IntoIterator<Item = &'a Histogram>>(histograms: I) -> Self {
        let mut all = Self::default();
        for histogram in histograms {
            all.buckets.iter_mut().zip(&histogram.buckets).for_each(|(sum, bucket)| *sum += bucket.get());
            all.total += Duration::from_nanos(histogram.nanos.get());
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_upper_end() {
        let histogram = Histogram::new();
        for nanos in [0, 50_000, 50_001, 10_000_000_001] {
            histogram.record(Duration::from_nanos(nanos));
        }
        let Distribution { buckets, total } = [&histogram, &histogram].into_iter().collect();
        assert_eq!((buckets[0], buckets[1], buckets[BUCKETS - 1]), (4, 2, 2));
        assert_eq!(total, 2 * Duration::from_nanos(10_000_100_002));
    }
}
