//! The node's metrics. [`Collector`] reads them on demand, and [`gather`] fetches those of the whole cluster.
//!
//! Label values are operations, statuses and the names of things that exist, so no request can add a time series.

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
