//! The leader's right to answer reads without asking anyone.
//!
//! A leader may read its own state when (1) it has applied a record of its own term, and so everything that
//! earlier leaders acknowledged, and (2) a majority acknowledged a message that it sent less than a lease ago,
//! so that no other can have been elected. It gives the right up before it votes or hands over.

use std::time::Instant;

use parking_lot::RwLock;

use crate::replication::record::{Leader, Vote};

#[derive(Default)]
pub(crate) struct LeaderLease(RwLock<State>);

#[derive(Default)]
struct State {
    vote: Option<Vote>,
    applied: Option<Leader>,
    revoked: Option<Leader>,
    until: Option<Instant>,
}

impl LeaderLease {
    pub fn is_held(&self, now: Instant) -> bool {
        self.0.read().until.is_some_and(|until| now < until)
    }

    /// Lets the lease run to `until`, if `leader`, which is this replica, may still have one.
    pub fn extend(&self, leader: Leader, until: Instant) {
        let mut state = self.0.write();
        let elected = state.vote == Some(Vote { leader, elected: true });
        if elected && state.applied == Some(leader) && state.revoked != Some(leader) {
            state.until = Some(until);
        }
    }

    pub fn voted(&self, vote: Vote) {
        let mut state = self.0.write();
        state.vote = Some(vote);
        state.until = None;
    }

    /// Notes whose record was applied last.
    pub fn applied(&self, leader: Leader) {
        if self.0.read().applied != Some(leader) {
            let mut state = self.0.write();
            state.applied = Some(leader);
            state.until = None;
        }
    }

    pub fn is_revoked(&self, leader: Leader) -> bool {
        self.0.read().revoked == Some(leader)
    }

    /// Ends the lease for the rest of this leadership. Says whether it was the first call to do so.
    pub fn revoke(&self, leader: Leader) -> bool {
        let mut state = self.0.write();
        state.until = None;
        state.revoked.replace(leader) != Some(leader)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::Term;

    fn me() -> Leader {
        leader(2)
    }

    fn leader(term: u64) -> Leader {
        Leader { term: Term(term), replica: 1.into() }
    }

    fn granted(lease: &LeaderLease) -> bool {
        let now = Instant::now();
        lease.extend(me(), now + Duration::from_secs(1));
        lease.is_held(now)
    }

    fn held() -> LeaderLease {
        let lease = LeaderLease::default();
        lease.voted(Vote { leader: me(), elected: true });
        lease.applied(leader(1));
        assert!(!granted(&lease), "earlier leaders' writes may not be applied yet");
        lease.applied(me());
        assert!(granted(&lease));
        lease
    }

    #[test]
    fn a_late_acknowledgement_cannot_revive_a_lease_after_a_vote_or_a_leader_transfer() {
        let voted = held();
        voted.voted(Vote { leader: leader(3), elected: false });
        assert!(!voted.is_held(Instant::now()) && !granted(&voted));

        let transferred = held();
        assert!(transferred.revoke(me()));
        assert!(!transferred.is_held(Instant::now()) && !granted(&transferred));
    }
}
