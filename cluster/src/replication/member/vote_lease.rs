//! A follower's promise to elect no other leader.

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
    /// The latest leader that has handed over.
    released: Option<Leader>,
}

#[derive(Clone, Copy)]
struct Grant {
    to: Leader,
    until: Instant,
    campaigns_at: Instant,
}

impl VoteLease {
    /// Takes the pulse if `follows` says so. That is asked under the lock, so a vote which is recorded before a call of
    /// [`Self::until`] either is seen by it, or sees the promise.
    pub fn renew(&self, heartbeat: &CoalescedHeartbeat, follows: impl FnOnce() -> bool) -> bool {
        let mut state = self.0.lock();
        let to = heartbeat.last.leader;
        let is_accepted = state.released < Some(to) && follows();
        if is_accepted {
            let until = Instant::now() + timing::LEASE;
            // It is noticed at the next beat.
            let delay = rand::random_range(timing::ELECTION_DELAY_MIN..timing::LEASE) - timing::HEARTBEAT;
            state.grant = Some(Grant { to, until, campaigns_at: until + delay });
        }
        is_accepted
    }

    /// Ends the promises to a leader that has given up its lease, and to all before it.
    pub fn release(&self, leader: Leader) {
        let mut state = self.0.lock();
        state.released = state.released.max(Some(leader));
        state.grant.take_if(|grant| grant.to <= leader);
    }

    /// When the last promise ends, or ended.
    pub fn until(&self) -> Option<Instant> {
        self.0.lock().grant.map(|grant| grant.until)
    }

    /// Whether the pulses have been missing for long enough to start an election.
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
