//! The leader lease, and why reads under it are linearizable.
//!
//! A leader that holds its lease answers reads from its own state machine, without a round trip. That is correct if
//! both of these hold at the moment of the read:
//!
//! 1. Its state machine has every write that any client has seen acknowledged.
//! 2. No other member has been elected since, and so none can have acknowledged a write that it lacks.
//!
//! The first is the easy half. A leader acknowledges a write only after it has applied it. And it gets no lease
//! until it has applied a record of its own term, which comes after everything that earlier leaders committed
//! ([`LeaderLease::extend`]). The rest of this page is about the second half.
//!
//! # Promises
//!
//! A follower that accepts a message from its leader promises not to vote for anyone else for a while, counted on its
//! own clock from when it got the message. For an append or a heartbeat that is [`PROMISE`] (350 ms). At each tick the
//! leader also sends a *renewal*, which waits for no disk, and on a slow link asks for up to [`LEASE`]
//! (`group/renewal.rs`). The follower keeps its promises in a [`VoteLease`].
//!
//! A message can arrive while openraft is deciding on a vote. If the vote is recorded first, the message is refused,
//! since the follower no longer follows its sender. If the promise is given first, the vote is held back until the
//! promise has ended (`save_vote` in `raft/log_store.rs`). One lock orders the two ([`VoteLease::promise`]).
//!
//! The leader makes no promise of its own. Instead it ends its lease before it stores any vote, and so before anyone
//! can hear of that vote ([`LeaderLease::voted`]).
//!
//! # Acknowledgements
//!
//! The leader notes the time before it sends each message. When a follower acknowledges the message, the leader
//! knows that this follower's promise began after that time, however long the network took. Its lease lasts for as
//! long as the promises of a majority do, counting the leader itself ([`Acknowledgements::of_majority`]). An
//! election needs a majority, and any two majorities overlap, so nobody else is elected before then. While
//! the voters are being changed there are two sets of them, and it takes a majority of each. A group's only voter
//! needs no promises, since nobody else can be elected.
//!
//! Promises differ in length, and the voters that gave the long ones may be replaced. So the leader works its lease out
//! anew at least once in each [`PROMISE`]. A candidate of the new voters has got the record that names them since, and
//! given a promise for that.
//!
//! Only replies that really arrived, to messages of the present leadership, count. openraft's own record of replies
//! is not used: on a slow link `raft/heartbeat.rs` reports replies to openraft before they arrive.
//!
//! # Vote leases
//!
//! A follower in fact refuses other candidates for a whole [`LEASE`] (900 ms) after an append or a heartbeat, so that a
//! short delay deposes nobody. openraft keeps that *vote lease*, except in a quiescent group, whose heartbeats it never
//! sees (`group/quiescence.rs`). A follower drops it early if its leader's process seems to have ended
//! (`group/failover.rs`), but never before its promise ends. If that leader lives on after all, openraft keeps no vote
//! lease for it again, and the promises alone keep it in office.
//!
//! Builds from before cluster version 2 know no promises: as leaders they rely on the whole vote lease, and as followers
//! they keep it. So a follower drops only the vote lease of a leader that has sent it a renewal, and a leader counts the
//! whole of it for a follower of such a build.
//!
//! # Clock drift
//!
//! Only durations on monotonic clocks are compared, so it does not matter what time the nodes think it is. The
//! rates of their clocks do matter. The leader relies on [four fifths](crate::replication::timing::usable) of a promise,
//! which is safe while its clock runs at most 20% slower than a follower's. A process that was paused finds its
//! lease expired when it goes on. A clock that stands still while the others run, as in a suspended machine, breaks
//! the assumption. [`Group::read_index`] assumes nothing about clocks, and costs a round of heartbeats.
//!
//! # Restart
//!
//! Promises are kept in memory. A member that restarts may have given one just before, so it neither votes nor
//! campaigns for one [`LEASE`], unless it has never voted or is the only voter (`group/start.rs`). A leader ends
//! its lease as it stops, and after a restart it must be elected again. A replica that has lost its log comes back
//! under a new id, and a [stale copy](crate::replication::lineage) of a data directory is refused.
//!
//! # Leader transfer
//!
//! A transfer must not wait for promises and vote leases to end, so its election overrides them. That is safe because the
//! leader [revokes](LeaderLease::revoke) its lease before it asks its successor to campaign. The revocation lasts
//! for the rest of that leadership, even if the request is lost, so a late acknowledgement cannot bring the lease
//! back (`group/transfer_leader.rs`). openraft's automatic step-down would skip the revocation, and is turned off.
//!
//! # Fencing
//!
//! On central storage another node can take over a replica's directory while the old owner still runs, so that two
//! processes are the same member. Votes cannot tell them apart; the [`Fence`] does. A member whose fence does not
//! hold extends no lease and answers no Raft message, and a new owner waits for the old owner's fence to expire
//! before it starts.
//!
//! [`LEASE`]: crate::replication::timing::LEASE
//! [`PROMISE`]: crate::replication::timing::PROMISE
//! [`Acknowledgements::of_majority`]: super::Acknowledgements::of_majority
//! [`Group::read_index`]: crate::replication::Group::read_index
//! [`VoteLease`]: super::VoteLease
//! [`VoteLease::promise`]: super::VoteLease::promise
//! [`Fence`]: crate::replication::Fence

use std::time::Instant;

use parking_lot::RwLock;

use crate::coverage::Branch;
use crate::replication::record::{Leader, Vote};
use crate::replication::timing;

/// Until when this member may read without asking anyone.
#[derive(Default)]
pub(crate) struct LeaderLease(RwLock<State>);

#[derive(Default)]
struct State {
    /// This member's latest vote.
    vote: Option<Vote>,
    /// The leader that wrote the last applied record.
    applied: Option<Leader>,
    /// The leadership that this member has begun to transfer.
    revoked: Option<Leader>,
    until: Option<Instant>,
}

impl LeaderLease {
    pub fn is_held(&self, now: Instant) -> bool {
        self.0.read().until.is_some_and(|until| now < until)
    }

    /// Extends the lease of `leader`, which is this member, to `until`. It does nothing unless that leader is still
    /// elected, has applied a record of its own, and has not revoked its lease.
    ///
    /// `until` must follow from the voters as they were at `now` or later. No more than the shortest promise is kept of
    /// it, since they may change.
    pub fn extend(&self, leader: Leader, now: Instant, until: Instant) {
        let mut state = self.0.write();
        let elected = state.vote == Some(Vote { leader, elected: true });
        if elected && state.applied == Some(leader) && state.revoked != Some(leader) {
            state.until = Some(until.min(now + timing::usable(timing::PROMISE)));
        }
    }

    /// Ends the lease. Call it before the vote is stored or sent.
    pub fn voted(&self, vote: Vote) {
        let mut state = self.0.write();
        state.vote = Some(vote);
        state.until = None;
    }

    /// Notes which leader wrote the record that was applied last.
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

    /// Ends the lease for the rest of this leadership. Returns false if it was already revoked.
    pub fn revoke(&self, leader: Leader) -> bool {
        Branch::LeaderTransfer.reach();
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
        lease.extend(me(), now, now + Duration::from_secs(1));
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
    fn a_long_promise_is_not_relied_on_for_longer_than_new_voters_would_give() {
        assert!(!held().is_held(Instant::now() + timing::usable(timing::PROMISE)));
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
