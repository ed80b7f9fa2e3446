//! The timers of every Raft group. The nodes of a cluster must agree on [`LEASE`].

use std::time::Duration;

/// How often an idle leader contacts its followers.
pub const HEARTBEAT: Duration = Duration::from_millis(200);
/// How long after hearing from its leader a follower refuses to vote for another.
pub const LEASE: Duration = Duration::from_millis(900);
/// How much of [`LEASE`] the leader leaves unused. It allows clocks to differ in rate by 20%.
pub const LEASE_MARGIN: Duration = Duration::from_millis(180);
/// A follower campaigns after [`LEASE`] and a random time between this and [`LEASE`] again.
pub const ELECTION_DELAY_MIN: Duration = Duration::from_millis(500);
/// A peer that was silent for this long is not counted on.
pub const SILENCE: Duration = Duration::from_millis(700);
