//! What can be measured, other than the [flights](crate::flights).

pub mod idle;
pub mod overwrites;
pub mod peers;
pub mod resilience;
pub mod scaling;
pub mod tiers;
