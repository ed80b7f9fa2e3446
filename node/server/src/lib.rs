//! A Tiergrid node. [`server::run`] starts one.
//!
//! The modules form layers, and each uses only those listed below it.
//!
//! | module | job |
//! | --- | --- |
//! | [`server`] | the process: starts the layers, monitors memory, and shuts down in order |
//! | `http` | the HTTP server, authorisation and the handlers |
//! | `metrics`, `console` | the node's metrics; the web console's files |
//! | `grid` | routes each request to its partitions, on any node, and merges their results |
//! | [`host`] | starts, stops and deletes this node's replicas to match the cluster's metadata |
//! | `replica` | one replica of a partition: its actor, its Raft state machine and its store |
//! | [`config`] | the settings, from flags, variables and a file |
//! | `operation` | the table of the API's operations, with the access that each requires |
//! | [`security`], `descriptors` | tokens and TLS; the budget of file descriptors |
//!
//! Replication and the metadata are in `tiergrid-cluster`, and a replica's data is in `tiergrid-store`.

pub mod config;
mod console;
mod descriptors;
mod grid;
pub mod host;
mod http;
mod metrics;
mod operation;
mod replica;
pub mod security;
pub mod server;
mod waiters;

pub use operation::Operation;
