//! Tests of the `tiergrid` binary, as real processes on loopback. Each module tests one subject.

mod changes;
mod events;
pub mod harness;
mod moves;
mod paths;
mod repair;
mod witness;
