//! What makes a set of nodes one cluster. This crate knows no documents.
//!
//! - [`replication`] keeps any state machine the same on several nodes.
//! - [`coordinator`] decides which nodes those are. It uses `replication`, and never the other way round.
//! - [`journal`] records the cluster's events.
//! - [`coverage`], [`files`], [`layout`], [`statistics`] and [`version`] serve all of them.

pub mod coordinator;
pub mod coverage;
mod error;
pub mod files;
mod ids;
pub mod journal;
pub mod layout;
pub mod replication;
pub mod statistics;
pub mod version;

pub use error::{StorageError, StorageResult};
pub use ids::*;
