//! Keeping the lead of an idle group without Raft's heartbeats.
//!
//! A heartbeat passes through several of openraft's tasks on both nodes. So a group in which nothing has happened
//! for a while *rests*: its leader sends [pulses](Pulse) instead, which travel in one message for all the groups of a
//! node, and which Raft never sees. A follower that takes one makes the same promise as for a heartbeat: it lets no
//! vote of its own be known for a [lease](timing::LEASE). A pulse that any follower does not take ends the rest.

use std::time::Instant;

use parking_lot::Mutex;

use crate::replication::messages::Pulse;
use crate::replication::record::{Leader, Position};
use crate::replication::timing;

/// After so many heartbeats with nothing new, a group rests.
const QUIET_BEATS: u32 = 10;

/// The leader's side.
#[derive(Default)]
pub(super) struct Rest(Mutex<Resting>);

#[derive(Default)]
struct Resting {
    /// Where every member's log ends, and for how many beats it has.
    quiet: Option<(Position, u32)>,
    round: Option<Round>,
    /// When the last round began that every follower took, and under whom.
    vouched: Option<(Leader, Instant)>,
}

/// One pulse to each follower.
struct Round {
    leader: Leader,
    began: Instant,
    awaited: usize,
}

impl Rest {
    /// Says whether this beat is a round of pulses, to be sent after `now`. `settled` is the record that all members
    /// have, if the leader has applied it and has no later one.
    pub fn beat(&self, settled: Option<Position>, followers: usize, now: Instant) -> bool {
        let mut state = self.0.lock();
        let was_taken = state.round.take().is_none_or(|round| round.awaited == 0);
        let beats = state.quiet.filter(|(last, _)| was_taken && Some(*last) == settled);
        state.quiet = settled.map(|last| (last, beats.map_or(0, |(_, beats)| QUIET_BEATS.min(beats + 1))));
        let Some((last, QUIET_BEATS)) = state.quiet else { return false };
        state.round = Some(Round { leader: last.leader, began: now, awaited: followers });
        true
    }

    /// Goes back to heartbeats. Whatever waits on Raft needs them: they make up for a lost one, and cease if it is stuck.
    pub fn end(&self) {
        self.0.lock().quiet = None;
    }

    /// Notes that one more follower has taken its pulse of the round that `began` then.
    pub fn taken(&self, began: Instant) {
        let mut state = self.0.lock();
        let Some(round) = state.round.as_mut().filter(|round| round.began == began) else { return };
        round.awaited -= 1;
        if round.awaited == 0 {
            state.vouched = Some((round.leader, began));
        }
    }

    /// Since when the followers' promises to `leader` run.
    pub fn vouched(&self, leader: Leader) -> Option<Instant> {
        self.0.lock().vouched.filter(|(to, _)| *to == leader).map(|(_, since)| since)
    }
}

/// The follower's side.
#[derive(Default)]
pub(crate) struct Promise(Mutex<Promised>);

#[derive(Default)]
struct Promised {
    running: Option<Running>,
    /// The latest leader that has handed over.
    released: Option<Leader>,
}

#[derive(Clone, Copy)]
struct Running {
    to: Leader,
    until: Instant,
    campaigns_at: Instant,
}

impl Promise {
    /// Takes the pulse if `follows` says so. That is asked under the lock, so a vote which is recorded before a call of
    /// [`Self::until`] either is seen by it, or sees the promise.
    pub fn renew(&self, pulse: &Pulse, follows: impl FnOnce() -> bool) -> bool {
        let mut state = self.0.lock();
        let to = pulse.last.leader;
        let is_taken = state.released < Some(to) && follows();
        if is_taken {
            let until = Instant::now() + timing::LEASE;
            // It is noticed at the next beat.
            let delay = rand::random_range(timing::ELECTION_DELAY_MIN..timing::LEASE) - timing::HEARTBEAT;
            state.running = Some(Running { to, until, campaigns_at: until + delay });
        }
        is_taken
    }

    /// Ends the promises to a leader that has given up its lease, and to all before it.
    pub fn release(&self, leader: Leader) {
        let mut state = self.0.lock();
        state.released = state.released.max(Some(leader));
        state.running.take_if(|running| running.to <= leader);
    }

    /// When the last promise ends, or ended.
    pub fn until(&self) -> Option<Instant> {
        self.0.lock().running.map(|running| running.until)
    }

    /// Whether the pulses have been missing for long enough to start an election.
    pub fn allows_campaign(&self, now: Instant) -> bool {
        self.0.lock().running.is_none_or(|running| running.campaigns_at <= now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{LogIndex, Term};

    fn position(term: u64, index: u64) -> Position {
        Position { leader: Leader { term: Term(term), replica: 1.into() }, index: LogIndex(index) }
    }

    fn beats_until_rest(rest: &Rest, last: Position, now: Instant) -> u32 {
        (0..).find(|_| rest.beat(Some(last), 2, now)).unwrap()
    }

    #[test]
    fn a_round_counts_only_when_every_follower_has_taken_it_in_time() {
        let rest = Rest::default();
        let last = position(2, 7);
        let first = Instant::now();
        let [second, third] = [1, 2].map(|beats| first + beats * timing::HEARTBEAT);
        assert_eq!(beats_until_rest(&rest, last, first), QUIET_BEATS);
        rest.taken(first);
        assert_eq!(rest.vouched(last.leader), None);
        rest.taken(first);
        assert_eq!(rest.vouched(last.leader), Some(first));
        assert_eq!(rest.vouched(position(3, 8).leader), None);

        assert!(rest.beat(Some(last), 2, second));
        rest.taken(second);
        assert_eq!(beats_until_rest(&rest, last, third), QUIET_BEATS, "a missing answer ends the rest");
        rest.taken(second);
        rest.taken(third);
        assert_eq!(rest.vouched(last.leader), Some(first), "a late answer is not one to the next round");
    }

    #[test]
    fn anything_new_ends_the_rest() {
        let rest = Rest::default();
        let now = Instant::now();
        for last in [position(2, 7), position(2, 8)] {
            assert_eq!(beats_until_rest(&rest, last, now), QUIET_BEATS);
            (0..2).for_each(|_| rest.taken(now));
        }
        rest.end();
        assert_eq!(beats_until_rest(&rest, position(2, 8), now), QUIET_BEATS);
        (0..2).for_each(|_| rest.taken(now));
        assert!(!rest.beat(None, 2, now));
    }

    #[test]
    fn only_the_hand_over_of_its_own_leader_or_a_later_one_ends_a_promise() {
        let promise = Promise::default();
        let pulse = Pulse { to: 2.into(), last: position(2, 7) };
        assert!(!promise.renew(&pulse, || false) && promise.until().is_none());
        assert!(promise.renew(&pulse, || true));
        promise.release(position(1, 3).leader);
        assert!(!promise.allows_campaign(promise.until().unwrap()));
        promise.release(pulse.last.leader);
        assert!(!promise.renew(&pulse, || true), "a pulse that was under way binds nobody");
        assert!(promise.until().is_none() && promise.allows_campaign(Instant::now()));
    }
}
