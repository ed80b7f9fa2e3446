//! The parts that `--only` chooses from.

pub mod failover;
pub mod flights;
pub mod idle;
pub mod overwrites;
pub mod peers;
pub mod scaling;
pub mod tiers;
