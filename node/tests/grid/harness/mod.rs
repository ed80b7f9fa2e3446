//! Starts, breaks and watches real node processes. A test begins with `use crate::harness::*;`.
//!
//! ```text
//! let mut cluster = Cluster::start(3).await;
//! cluster.create_space("s", json!({"partitions": 2})).await;
//! cluster[0].put("/v1/spaces/s/types/t/entries/1", json!({"n": 1})).await.expect(201);
//! cluster[0].kill();
//! assert_eq!(cluster[1].get("/v1/spaces/s/types/t/entries/1").await.ok()["n"], 1);
//! ```
//!
//! Helpers panic rather than return errors. A failed test prints its nodes' logs and keeps their directories.

mod cluster;
mod hang;
mod http;
mod links;
mod load;
mod node;
mod ports;
mod process;
mod reports;
mod secrets;
mod steady;
mod wait;

pub use std::time::Duration;

pub use cluster::{Cluster, ClusterBuilder};
pub use hang::Hang;
pub use http::{Http, Reply, Request};
pub use links::Links;
pub use load::{Writers, Written};
pub use node::Node;
pub use ports::free_address;
pub use process::{Finished, Process, tiergrid};
pub use secrets::Secrets;
pub use serde_json::{Value, json};
pub use steady::Steady;
pub use tiergrid_api::{ErrorCode, NodeState, PartitionView, ReplicaRole};
pub use tiergrid_cli::process::Signal;
pub use wait::{PATIENCE, eventually, wait_until};
