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

pub use self::collector::{Collector, gather};
pub use self::requests::record_request;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
