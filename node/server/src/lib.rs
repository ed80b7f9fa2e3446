//! A Tiergrid node.

pub mod config;
mod descriptors;
pub mod encoding;
mod grid;
pub mod host;
mod http;
mod replica;
pub mod security;
pub mod server;

pub use http::Operation;
