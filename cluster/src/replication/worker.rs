//! What every worker thread does as it starts.

use std::sync::OnceLock;

use rocksdb::perf::{PerfStatsLevel, set_perf_stats};

/// The name of the thread that writes a log. It is no worker: a node has any number of logs, which would upset the
/// turns in which workers take the lists of CPUs.
pub const LOG_THREAD: &str = "grid-log";

static WORKER_START: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();

/// Sets a hook that every worker thread of the process runs first. Only the first call has an effect.
pub fn on_worker_start(prepare: impl Fn() + Send + Sync + 'static) {
    WORKER_START.get_or_init(|| Box::new(prepare));
}

/// Runs that hook on this thread, and turns off RocksDB's per-thread performance counters.
pub fn enter_worker() {
    set_perf_stats(PerfStatsLevel::Disable);
    WORKER_START.get().inspect(|prepare| prepare());
}
