//! What the RocksDBs of a node say of themselves.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rocksdb::properties::{self, PropName};

use crate::Engine;

/// The sums over the RocksDBs that hold a node's entries.
#[derive(Clone, Copy, Debug, Default)]
pub struct RocksStats {
    /// The size of their table files.
    pub file_bytes: u64,
    /// What their compactions have yet to rewrite.
    pub pending_compaction_bytes: u64,
    /// How many of them slow or stop writes now.
    pub stalled: u64,
    /// How long writes have been held up, also in those that were closed since.
    pub stall_time: Duration,
}

/// Milliseconds of stalls that have been counted.
#[derive(Default)]
pub(super) struct StallTime(AtomicU64);

/// Reads the line `Cumulative stall: 01:02:3.456 H:M:S` of a report, as milliseconds.
fn stall_millis(report: &str) -> Option<u64> {
    let clock = report.split_once("Cumulative stall: ")?.1.split_once(' ')?.0;
    let seconds =
        clock.split(':').try_fold(0.0_f64, |sum, part| Some(sum * 60.0 + part.parse::<f64>().ok()?))?;
    Some((seconds * 1000.0).round() as u64)
}

impl Engine {
    /// Asks every open RocksDB, which may block.
    pub fn rocks_stats(&self) -> RocksStats {
        let mut stats = RocksStats::default();
        let open = self.rocks.open.lock().clone();
        for rocks in open.iter().filter_map(std::sync::Weak::upgrade) {
            let number = |name: &PropName| rocks.db.property_int_value(name).ok().flatten().unwrap_or(0);
            stats.file_bytes += number(properties::LIVE_SST_FILES_SIZE);
            stats.pending_compaction_bytes += number(properties::ESTIMATE_PENDING_COMPACTION_BYTES);
            stats.stalled += u64::from(
                number(properties::IS_WRITE_STOPPED) > 0 || number(properties::ACTUAL_DELAYED_WRITE_RATE) > 0,
            );
            let report = rocks.db.property_value(properties::DBSTATS).ok().flatten();
            if let Some(millis) = report.as_deref().and_then(stall_millis) {
                let counted = rocks.stalls.0.fetch_max(millis, Relaxed);
                self.rocks.stalls.0.fetch_add(millis.saturating_sub(counted), Relaxed);
            }
        }
        RocksStats { stall_time: Duration::from_millis(self.rocks.stalls.0.load(Relaxed)), ..stats }
    }
}
