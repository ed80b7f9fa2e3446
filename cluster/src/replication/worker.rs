//! What every worker thread does as it starts.

use std::sync::OnceLock;

use rocksdb::perf::{PerfStatsLevel, set_perf_stats};

static WORKER_START: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();

/// Names what every worker thread of the process does first. Only the first call counts.
pub fn on_worker_start(prepare: impl Fn() + Send + Sync + 'static) {
    WORKER_START.get_or_init(|| Box::new(prepare));
}

/// Does that on this thread, and stops RocksDB from counting its every step there.
pub fn enter_worker() {
    set_perf_stats(PerfStatsLevel::Disable);
    WORKER_START.get().inspect(|prepare| prepare());
}
