//! What a follower owes its leader: to help elect no other for a while.
//!
//! Every message of the leader gets a short *promise*. A coalesced heartbeat also gets the whole vote lease, which
//! openraft keeps for the messages that it sees. [`lease`](super::lease) has the safety argument.
//!
//! Invariant: a promise ends early only when its leader, or a later one, transfers the leadership.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::replication::messages::CoalescedHeartbeat;
use crate::replication::record::Leader;
use crate::replication::timing;

#[derive(Default)]
pub(crate) struct VoteLease(Mutex<State>);

#[derive(Default)]
struct State {
    grant: Option<Grant>,
    /// The latest leader that got a promise, and when the last promise ends.
    promise: Option<(Leader, Instant)>,
    /// The latest leader that has transferred its leadership. It gets no more promises.
    released: Option<Leader>,
}

#[derive(Clone, Copy)]
struct Grant {
    to: Leader,
    until: Instant,
    /// When this member may start an election if no other heartbeat comes.
    campaigns_at: Instant,
}

impl State {
    fn promise(&mut self, to: Leader, length: Duration, follows: impl FnOnce() -> bool) -> bool {
        let is_given = self.released < Some(to) && follows();
        if is_given {
            let until = Instant::now() + length;
            let (earlier, earlier_until) = self.promise.unwrap_or((to, until));
            self.promise = Some((to.max(earlier), until.max(earlier_until)));
        }
        is_given
    }
}

impl VoteLease {
    /// Gives a promise, if `follows` says that this member has voted for no later leader.
    ///
    /// `follows` runs under the lock. So if a caller records a vote and then calls [`Self::until`], either
    /// `follows` sees that vote or the caller sees the promise.
    pub fn promise(&self, to: Leader, length: Duration, follows: impl FnOnce() -> bool) -> bool {
        self.0.lock().promise(to, length, follows)
    }

    /// Like [`Self::promise`] for a coalesced heartbeat, which renews the whole vote lease too.
    pub fn renew(&self, heartbeat: &CoalescedHeartbeat, follows: impl FnOnce() -> bool) -> bool {
        let mut state = self.0.lock();
        let to = heartbeat.last.leader;
        let is_accepted = state.promise(to, timing::PROMISE, follows);
        if is_accepted {
            let until = Instant::now() + timing::LEASE;
            // The deadline is only checked at a tick, so it is set one tick early.
            let delay = rand::random_range(timing::ELECTION_DELAY_MIN..timing::LEASE) - timing::HEARTBEAT;
            state.grant = Some(Grant { to, until, campaigns_at: until + delay });
        }
        is_accepted
    }

    /// Ends all that was given to `leader`, which has revoked its own lease, or to an earlier leader.
    pub fn release(&self, leader: Leader) {
        let mut state = self.0.lock();
        state.released = state.released.max(Some(leader));
        state.grant.take_if(|grant| grant.to <= leader);
        state.promise.take_if(|(to, _)| *to <= leader);
    }

    /// Ends the vote lease of a leader that relies on promises alone, if the last of those has ended. Says whether it
    /// did.
    pub fn cut_short(&self, leader: Leader) -> bool {
        let mut state = self.0.lock();
        let has_ended =
            state.promise.take_if(|(to, until)| *to == leader && *until <= Instant::now()).is_some();
        state.grant.take_if(|_| has_ended);
        has_ended
    }

    /// When the last promise ends, or ended.
    pub fn promised_until(&self) -> Option<Instant> {
        self.0.lock().promise.map(|(_, until)| until)
    }

    /// When the vote lease of the last coalesced heartbeat expires, or expired.
    pub fn coalesced_until(&self) -> Option<Instant> {
        self.0.lock().grant.map(|grant| grant.until)
    }

    /// Until when this member may not vote.
    pub fn until(&self) -> Option<Instant> {
        self.promised_until().max(self.coalesced_until())
    }

    /// Until when a vote for `candidate` must wait. One that has been given a promise was elected already.
    pub fn delays_vote_for(&self, candidate: Leader) -> Option<Instant> {
        let is_elected = self.0.lock().promise.is_some_and(|(to, _)| candidate <= to);
        self.until().filter(|until| !is_elected && Instant::now() < *until)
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

    #[test]
    fn a_vote_lease_is_cut_short_only_once_its_longest_promise_has_ended() {
        let leader = |term| Leader { term: Term(term), replica: 1.into() };
        let vote_lease = VoteLease::default();
        assert!(vote_lease.promise(leader(2), Duration::ZERO, || true));
        assert!(!vote_lease.cut_short(leader(1)) && vote_lease.cut_short(leader(2)));
        assert_eq!(vote_lease.until(), None);
        for length in [Duration::from_secs(3600), Duration::ZERO] {
            assert!(vote_lease.promise(leader(2), length, || true));
        }
        assert!(!vote_lease.cut_short(leader(2)) && vote_lease.delays_vote_for(leader(3)).is_some());
        assert_eq!(vote_lease.delays_vote_for(leader(2)), None);
    }
}
