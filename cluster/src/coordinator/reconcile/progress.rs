//! Tells a slow move from one that will never end.

use std::time::Duration;

use tokio::time::Instant;

use crate::LogIndex;
use crate::replication::FollowerProgress;

/// Longer than any one step of a checkpoint's transfer may take.
const STALL_MAX: Duration = Duration::from_secs(180);
/// After this many restarts, the transfer of a checkpoint is given up.
const RESTARTS_MAX: u32 = 8;

/// How a joining replica is catching up, as its leader reports it.
pub(super) struct CatchUpProgress {
    matched: Option<LogIndex>,
    snapshot_bytes: u64,
    restarts: u32,
    last_observed: Instant,
    stalled_for: Duration,
}

impl CatchUpProgress {
    pub fn new(now: Instant) -> Self {
        Self {
            matched: None,
            snapshot_bytes: 0,
            restarts: 0,
            last_observed: now,
            stalled_for: Duration::ZERO,
        }
    }

    /// `follower` is absent while no leader reports on the replica.
    pub fn observe(&mut self, follower: Option<&FollowerProgress>, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.last_observed, now);
        let Some(follower) = follower else { return };
        let bytes = follower.snapshot_bytes.unwrap_or_default();
        if follower.matched > self.matched {
            self.matched = follower.matched;
            self.restarts = 0;
            self.stalled_for = Duration::ZERO;
        } else if bytes > self.snapshot_bytes {
            self.stalled_for = Duration::ZERO;
        } else if bytes < self.snapshot_bytes {
            self.restarts += 1;
        } else if follower.snapshot_bytes != Some(0) && !follower.caught_up {
            // A checkpoint with no bytes sent yet is queued, not stalled.
            self.stalled_for += elapsed;
        }
        self.snapshot_bytes = bytes;
    }

    pub fn is_stuck(&self) -> bool {
        self.stalled_for >= STALL_MAX || self.restarts >= RESTARTS_MAX
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a move is given up, given the bytes of its checkpoint sent by each second.
    fn is_given_up(snapshot_bytes: impl Fn(u64) -> Option<u64>) -> bool {
        let start = Instant::now();
        let mut progress = CatchUpProgress::new(start);
        (0..3600).any(|second| {
            let follower = FollowerProgress {
                id: 1.into(),
                kind: Default::default(),
                voter: false,
                matched: None,
                responsive: true,
                caught_up: false,
                retiring: false,
                snapshot_bytes: snapshot_bytes(second),
            };
            progress.observe(Some(&follower), start + Duration::from_secs(second));
            progress.is_stuck()
        })
    }

    #[test]
    fn a_move_may_be_slow_or_wait_its_turn_but_not_stand_still_or_start_over_for_ever() {
        assert!(!is_given_up(Some));
        assert!(!is_given_up(|_| Some(0)));
        assert!(is_given_up(|_| None));
        assert!(is_given_up(|_| Some(7)));
        assert!(is_given_up(|second| Some(second % 100)));
    }
}
