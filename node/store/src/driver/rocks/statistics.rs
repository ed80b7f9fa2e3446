//! RocksDB statistics for the node's metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rocksdb::properties;

use super::{RocksDriver, SharedResources};

/// How long to wait for fresh statistics. For a RocksDB that takes longer, its previous ones are used.
const SURVEY_WAIT_MAX: Duration = Duration::from_millis(500);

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

/// One RocksDB's statistics at its last survey.
#[derive(Clone, Copy, Default)]
pub(super) struct DbStats {
    file_bytes: u64,
    pending_compaction_bytes: u64,
    is_stalled: bool,
    stall_millis: u64,
}

/// Reads the line `Cumulative stall: 01:02:3.456 H:M:S` of a report, as milliseconds.
fn stall_millis(report: &str) -> Option<u64> {
    let clock = report.split_once("Cumulative stall: ")?.1.split_once(' ')?.0;
    let seconds =
        clock.split(':').try_fold(0.0_f64, |sum, part| Some(sum * 60.0 + part.parse::<f64>().ok()?))?;
    Some((seconds * 1000.0).round() as u64)
}

impl RocksDriver {
    pub(super) fn refresh_stats(&self) {
        let report = self.db.property_value(properties::DBSTATS).ok().flatten();
        let mut db_stats = DbStats {
            file_bytes: self.int_property(properties::LIVE_SST_FILES_SIZE),
            pending_compaction_bytes: self.int_property(properties::ESTIMATE_PENDING_COMPACTION_BYTES),
            is_stalled: self.int_property(properties::IS_WRITE_STOPPED) > 0
                || self.int_property(properties::ACTUAL_DELAYED_WRITE_RATE) > 0,
            stall_millis: report.as_deref().and_then(stall_millis).unwrap_or(0),
        };
        let mut last = self.health.db_stats.lock();
        db_stats.stall_millis = db_stats.stall_millis.max(last.stall_millis);
        self.shared.stall_millis.fetch_add(db_stats.stall_millis - last.stall_millis, Relaxed);
        *last = db_stats;
    }
}

impl SharedResources {
    /// Surveys every open RocksDB, and waits at most [`SURVEY_WAIT_MAX`] for the results.
    pub fn stats(self: &Arc<Self>) -> RocksStats {
        let _ = self.start_surveys(true).recv_timeout(SURVEY_WAIT_MAX);
        let stall_time = Duration::from_millis(self.stall_millis.load(Relaxed));
        let mut stats = RocksStats { stall_time, ..RocksStats::default() };
        for domain in self.domains.all() {
            for (_, health) in domain.members() {
                let db_stats = *health.db_stats.lock();
                stats.file_bytes += db_stats.file_bytes;
                stats.pending_compaction_bytes += db_stats.pending_compaction_bytes;
                stats.stalled += u64::from(db_stats.is_stalled || domain.is_hung());
            }
        }
        stats
    }
}
