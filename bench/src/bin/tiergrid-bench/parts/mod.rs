//! The parts that `--only` chooses from.

pub mod failover;
pub mod flights;
pub mod hand_overs;
pub mod idle;
pub mod indexed_query;
pub mod large_data;
pub mod memory_budget;
pub mod moves;
pub mod off_heap;
pub mod overwrites;
pub mod peers;
pub mod placement;
pub mod queue;
pub mod scaling;
pub mod storage;
pub mod tiers;
