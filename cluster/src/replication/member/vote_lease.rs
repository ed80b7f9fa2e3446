//! A follower's promise, made by accepting a coalesced heartbeat, to help elect no other leader for a while.
//!
//! openraft keeps the same promise for the messages that it sees. [`lease`](super::lease) has the safety argument.
//!
//! Invariant: a vote lease ends early only when its leader, or a later one, transfers the leadership.

use std::time::Instant;

use parking_lot::Mutex;

use crate::replication::messages::CoalescedHeartbeat;
use crate::replication::record::Leader;
use crate::replication::timing;

#[derive(Default)]
pub(crate) struct VoteLease(Mutex<State>);

#[derive(Default)]
struct State {
    grant: Option<Grant>,
    /// The latest leader that has transferred its leadership. Its heartbeats are no longer accepted.
    released: Option<Leader>,
}

#[derive(Clone, Copy)]
struct Grant {
    to: Leader,
    until: Instant,
    /// When this member may start an election if no other heartbeat comes.
    campaigns_at: Instant,
}

impl VoteLease {
    /// Accepts the heartbeat and renews the vote lease, if `follows` says that this member still follows its
    /// sender.
    ///
    /// `follows` runs under the lock. So if a caller records a vote and then calls [`Self::until`], either
    /// `follows` sees that vote or the caller sees the renewed lease.
    pub fn renew(&self, heartbeat: &CoalescedHeartbeat, follows: impl FnOnce() -> bool) -> bool {
        let mut state = self.0.lock();
        let to = heartbeat.last.leader;
        let is_accepted = state.released < Some(to) && follows();
        if is_accepted {
            let until = Instant::now() + timing::LEASE;
            // The deadline is only checked at a tick, so it is set one tick early.
            let delay = rand::random_range(timing::ELECTION_DELAY_MIN..timing::LEASE) - timing::HEARTBEAT;
            state.grant = Some(Grant { to, until, campaigns_at: until + delay });
        }
        is_accepted
    }

    /// Ends the vote lease if it was granted to `leader`, which has revoked its own lease, or to an earlier leader.
    pub fn release(&self, leader: Leader) {
        let mut state = self.0.lock();
        state.released = state.released.max(Some(leader));
        state.grant.take_if(|grant| grant.to <= leader);
    }

    /// When the latest vote lease expires, or expired.
    pub fn until(&self) -> Option<Instant> {
        self.0.lock().grant.map(|grant| grant.until)
    }

    /// Whether coalesced heartbeats have been missing for long enough to start an election.
    pub fn allows_campaign(&self, now: Instant) -> bool {
        self.0.lock().grant.is_none_or(|grant| grant.campaigns_at <= now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replication::record::Position;
    use crate::{LogIndex, Term};

    #[test]
    fn only_a_transfer_by_its_own_leader_or_a_later_one_ends_a_vote_lease() {
        let leader = |term| Leader { term: Term(term), replica: 1.into() };
        let vote_lease = VoteLease::default();
        let heartbeat =
            CoalescedHeartbeat { to: 2.into(), last: Position { leader: leader(2), index: LogIndex(7) } };
        assert!(!vote_lease.renew(&heartbeat, || false) && vote_lease.until().is_none());
        assert!(vote_lease.renew(&heartbeat, || true));
        vote_lease.release(leader(1));
        assert!(!vote_lease.allows_campaign(vote_lease.until().unwrap()));
        vote_lease.release(heartbeat.last.leader);
        assert!(!vote_lease.renew(&heartbeat, || true), "a heartbeat that was in flight grants no lease");
        assert!(vote_lease.until().is_none() && vote_lease.allows_campaign(Instant::now()));
    }
}
