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

mod client_load;
mod cluster;
mod hang;
mod http;
mod network;
mod node;
mod ports;
mod process;
mod reports;
mod secrets;
mod wait;
mod writers;

pub use std::time::Duration;

pub use client_load::ClientLoad;
pub use cluster::{Cluster, ClusterBuilder};
pub use hang::HangingMount;
pub use http::{Http, Request, Response};
pub use network::PeerNetwork;
pub use node::Node;
pub use ports::free_address;
pub use process::{Finished, Process, tiergrid};
pub use secrets::Secrets;
pub use serde_json::{Value, json};
pub use tiergrid_api::{ErrorCode, NodeState, PartitionView, ReplicaRole};
pub use tiergrid_cli::process::Signal;
pub use wait::{TIMEOUT, eventually, wait_until};
pub use writers::{WriteOutcomes, Writers};
