//! A Tiergrid node and its command line.

pub mod cli;
pub mod process;
