//! The cluster's metadata, and the coordinator that keeps the replicas where they belong.
//!
//! Every node is a member of the metadata group and has a durable copy of the [`Metadata`], so partitions
//! start and serve with no coordinator. The group's leader is the coordinator. It only ever edits the
//! metadata, going by the nodes' reports; each node brings its own replicas into line with its copy. So a
//! new coordinator resumes any move from the step that is recorded.

mod admin;
mod cluster;
mod command;
mod control;
mod descriptors;
mod fork;
mod formation;
#[cfg(test)]
mod golden;
mod health;
mod history;
mod machine;
pub mod mapping;
mod metadata;
mod partition;
pub mod placement;
mod planning;
mod progress;
mod recovery;
mod refill;
mod report;
mod restore;
mod rpc;
mod steps;
mod upgrade;
mod views;
mod voters;

pub use cluster::{Cluster, ClusterConfig};
pub use command::{Command, Outcome, RequestId};
pub use control::{VERSION_FLOOR_MAX, version_floor};
pub use descriptors::DESCRIPTORS_REMEDY;
pub use fork::Fork;
pub use formation::{NodeFile, StartError};
pub use metadata::{Metadata, NodeInfo, Space, TypeRecord};
pub use partition::{Partition, Phase, Replica};
pub use refill::RefillRefusal;
pub use report::{Failure, HostCall, NodeReport, PathCheck, ReplicaState};

/// Whether `count` members are a majority of so many `voters`.
fn is_majority(count: usize, voters: usize) -> bool {
    2 * count > voters
}
