//! A closed-loop load generator that checks its answers. `tiergrid bench` and the `tiergrid-bench` program share it.
//!
//! - [`workload`] chooses the keys and documents, for Tiergrid and for its peers alike.
//! - [`closed_loop`] times one request after another, and [`tally`] counts them.
//! - [`dataset`] prepares a cluster, and [`driver`] sends it the load through [`http`].
//!
//! The generator often shares its machine with the nodes, so it must cost little for each request. [`driver::run`] is
//! neither generic nor async, so that the whole loop is compiled here, and not at its caller's optimisation level.
//!
//! Every build of the node compiles this library. What only the program needs belongs in `src/bin`.

pub mod closed_loop;
pub mod dataset;
pub mod driver;
pub mod http;
pub mod tally;
pub mod workload;
