//! `GET /metrics`: this node's statistics for Prometheus. `GET /v1/cluster/metrics`: every node's, as JSON.
//!
//! Label values are operations, statuses and the names of what exists, so no request can add a series.

mod collector;
mod exposition;
mod health;
mod process;
mod replication;
mod requests;
mod storage;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tiergrid_api::Problem;

use self::collector::Collector;
pub use self::collector::gather;
use self::exposition::MetricSet;
pub use self::requests::record_request;
use crate::grid::Grid;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Like the counters that it reads, it is the process's.
static COLLECTOR: OnceLock<Arc<Collector>> = OnceLock::new();

/// Call this once, before any request is served.
pub fn start(grid: &Arc<Grid>) {
    assert!(COLLECTOR.set(Collector::start(grid)).is_ok(), "a process runs one node");
}

pub async fn read(timeout: Duration) -> Result<MetricSet, Problem> {
    COLLECTOR.get().expect("it is started before the server").read(timeout).await
}
