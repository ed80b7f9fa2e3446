//! The timers of every Raft group. The nodes of a cluster must agree on [`LEASE`] and [`PROMISE`]; `member/lease.rs`
//! says why.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// How often an idle leader contacts its followers.
pub const HEARTBEAT: Duration = Duration::from_millis(200);
/// How long after hearing from its leader a follower refuses to vote for another.
pub const LEASE: Duration = Duration::from_millis(900);
/// The part of [`LEASE`] that a follower keeps even if its leader's process seems to have ended.
pub const PROMISE: Duration = Duration::from_millis(350);
/// A follower whose leader's node still answers campaigns when that leader's Raft has been silent for [`LEASE`] plus a
/// random delay, which lies between this and [`LEASE`].
pub const ELECTION_DELAY_MIN: Duration = Duration::from_millis(500);
/// How long a candidate waits for votes, and the least time before it tries again.
pub const VOTE_TIMEOUT: Duration = Duration::from_millis(700);
/// The longest round trip between nodes at which groups elect leaders and keep them. A heartbeat's reply must
/// arrive before the lease from the previous heartbeat ends, and a vote within [`VOTE_TIMEOUT`].
pub const ROUND_TRIP_MAX: Duration = Duration::from_millis(600);
/// A reply that takes longer cannot be counted on to come before the next heartbeat.
pub const PROMPT_REPLY: Duration = Duration::from_millis(150);
/// Work on a disk that takes this long counts as stalled.
pub const STALL: Duration = Duration::from_secs(3);
/// A peer that has been silent for this long counts as unresponsive.
pub const SILENCE: Duration = Duration::from_millis(700);

/// How often an idle replica maintains its log and its store.
pub const MAINTENANCE_INTERVAL: Duration = HEARTBEAT.saturating_mul(3);

/// How much of a follower's promise its leader relies on. It allows clocks to differ in rate by 20%.
pub fn usable(promise: Duration) -> Duration {
    promise * 4 / 5
}

/// The time until the next multiple of `period`. Work that many replicas repeat is done at the same moments, so
/// that they share each wake-up and each packet.
pub fn until_next(period: Duration) -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    period - Duration::from_nanos((START.elapsed().as_nanos() % period.as_nanos()) as u64)
}

/// How long to sleep before polling again for something that has been awaited this long. It grows from 2 to 50 ms.
pub fn poll_interval(awaited: Duration) -> Duration {
    (awaited / 16).clamp(Duration::from_millis(2), Duration::from_millis(50))
}
