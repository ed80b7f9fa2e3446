//! The timers of every Raft group. The nodes of a cluster must agree on [`LEASE`].

use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// How often an idle leader contacts its followers.
pub const HEARTBEAT: Duration = Duration::from_millis(200);
/// How long after hearing from its leader a follower refuses to vote for another.
pub const LEASE: Duration = Duration::from_millis(900);
/// How much of [`LEASE`] the leader leaves unused. It allows clocks to differ in rate by 20%.
pub const LEASE_MARGIN: Duration = Duration::from_millis(180);
/// A follower campaigns after [`LEASE`] and a random time between this and [`LEASE`] again.
pub const ELECTION_DELAY_MIN: Duration = Duration::from_millis(500);
/// How long a candidate waits for ballots, and the least time before it tries again.
pub const VOTE_TIMEOUT: Duration = Duration::from_millis(700);
/// The longest round trip between nodes at which groups elect leaders and keep them. A heartbeat's reply must arrive
/// before the lease of the one before it ends, and a ballot within [`VOTE_TIMEOUT`].
pub const ROUND_TRIP_MAX: Duration = Duration::from_millis(600);
/// A reply that takes longer cannot be counted on to come before the next heartbeat.
pub const PROMPT_REPLY: Duration = Duration::from_millis(150);
/// Work on a disk that takes this long counts as stalled.
pub const STALL: Duration = Duration::from_secs(3);
/// A peer that was silent for this long is not counted on.
pub const SILENCE: Duration = Duration::from_millis(700);

/// How often a replica that has nothing to do looks after its log and its store.
pub const MAINTENANCE_INTERVAL: Duration = HEARTBEAT.saturating_mul(3);

/// The time until the next multiple of `period`. Work that many replicas repeat is done at the same moments, so
/// that they share each wake-up and each packet.
pub fn until_next(period: Duration) -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    period - Duration::from_nanos((START.elapsed().as_nanos() % period.as_nanos()) as u64)
}

/// When to look again for something that is usually quick, and has been awaited for this long.
pub fn poll_interval(awaited: Duration) -> Duration {
    (awaited / 16).clamp(Duration::from_millis(2), Duration::from_millis(50))
}
