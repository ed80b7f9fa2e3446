//! A Tiergrid node.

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

pub use operation::Operation;
