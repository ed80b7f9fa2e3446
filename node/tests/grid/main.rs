//! Tests of the `tiergrid` binary, as real processes on loopback. Each module tests one subject.

mod changes;
mod cli;
mod client;
mod console;
mod deploy;
mod dev;
mod entries;
mod events;
mod failover;
mod formation;
mod formats;
pub mod harness;
mod memory;
mod metrics;
mod moves;
mod openapi;
mod paths;
mod queries;
mod refusals;
mod repair;
mod security;
mod settings;
mod spaces;
mod takes;
mod witness;
