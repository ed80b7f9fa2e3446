//! A Tiergrid node and its command line.

pub mod cli;
pub mod config;
mod descriptors;
mod encoding;
mod grid;
mod host;
mod http;
pub mod process;
mod replica;
mod security;
mod server;

pub use http::Operation;
