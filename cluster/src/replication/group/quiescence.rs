//! Keeping the leadership of an idle group without Raft's heartbeats.
//!
//! A heartbeat passes through several of openraft's tasks on both nodes. So a group in which nothing has happened
//! for a while becomes *quiescent*: its leader sends [coalesced
//! heartbeats](crate::replication::messages::CoalescedHeartbeat) instead, which share one message with those of
//! other groups, and which openraft never sees. This file is the leader's side. `member/vote_lease.rs` is the
//! follower's, and `member/lease.rs` has the safety argument.
//!
//! Invariants:
//!
//! - A group is quiescent only while every member has the whole log.
//! - A round counts only if every follower accepts it before the next tick. Otherwise quiescence ends.

use std::time::Instant;

use parking_lot::Mutex;

use crate::replication::record::{Leader, Position};

/// A group becomes quiescent after this many ticks without a new record.
const IDLE_TICKS: u32 = 10;

/// A leader's record of how long its group has been idle, and of its coalesced heartbeats.
#[derive(Default)]
pub(super) struct Quiescence(Mutex<State>);

#[derive(Default)]
struct State {
    /// Where every member's log ends, and for how many ticks it has ended there.
    idle: Option<(Position, u32)>,
    round: Option<Round>,
    /// The leader and the start of the last round that every follower accepted.
    acknowledged: Option<(Leader, Instant)>,
}

/// One coalesced heartbeat to each follower.
struct Round {
    leader: Leader,
    began: Instant,
    awaited: usize,
}

impl Quiescence {
    /// Returns whether this tick sends coalesced heartbeats, which must then leave after `now`. `fully_replicated`
    /// is the leader's last record, if it is applied and every follower has it.
    pub fn tick(&self, settled: Option<Position>, followers: usize, now: Instant) -> bool {
        let mut state = self.0.lock();
        let was_accepted = state.round.take().is_none_or(|round| round.awaited == 0);
        let ticks = state.idle.filter(|(last, _)| was_accepted && Some(*last) == settled);
        state.idle = settled.map(|last| (last, ticks.map_or(0, |(_, ticks)| IDLE_TICKS.min(ticks + 1))));
        let Some((last, IDLE_TICKS)) = state.idle else { return false };
        state.round = Some(Round { leader: last.leader, began: now, awaited: followers });
        true
    }

    /// Goes back to ordinary heartbeats. Any request that waits on openraft needs them: they make up for a lost
    /// heartbeat, and they stop if openraft is stuck, so that another leader is elected.
    pub fn end(&self) {
        self.0.lock().idle = None;
    }

    /// Notes that one more follower has accepted its heartbeat of the round that started at `began`.
    pub fn note_accepted(&self, began: Instant) {
        let mut state = self.0.lock();
        let Some(round) = state.round.as_mut().filter(|round| round.began == began) else { return };
        round.awaited -= 1;
        if round.awaited == 0 {
            state.acknowledged = Some((round.leader, began));
        }
    }

    /// When the last round of `leader` that every follower accepted began.
    pub fn acknowledged(&self, leader: Leader) -> Option<Instant> {
        self.0.lock().acknowledged.filter(|(to, _)| *to == leader).map(|(_, since)| since)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replication::timing;
    use crate::{LogIndex, Term};

    fn position(term: u64, index: u64) -> Position {
        Position { leader: Leader { term: Term(term), replica: 1.into() }, index: LogIndex(index) }
    }

    fn ticks_until_quiescent(quiescence: &Quiescence, last: Position, now: Instant) -> u32 {
        (0..).find(|_| quiescence.tick(Some(last), 2, now)).unwrap()
    }

    #[test]
    fn a_round_counts_only_when_every_follower_has_accepted_it_in_time() {
        let quiescence = Quiescence::default();
        let last = position(2, 7);
        let first = Instant::now();
        let [second, third] = [1, 2].map(|ticks| first + ticks * timing::HEARTBEAT);
        assert_eq!(ticks_until_quiescent(&quiescence, last, first), IDLE_TICKS);
        quiescence.note_accepted(first);
        assert_eq!(quiescence.acknowledged(last.leader), None);
        quiescence.note_accepted(first);
        assert_eq!(quiescence.acknowledged(last.leader), Some(first));
        assert_eq!(quiescence.acknowledged(position(3, 8).leader), None);

        assert!(quiescence.tick(Some(last), 2, second));
        quiescence.note_accepted(second);
        assert_eq!(
            ticks_until_quiescent(&quiescence, last, third),
            IDLE_TICKS,
            "a missing answer ends quiescence"
        );
        quiescence.note_accepted(second);
        quiescence.note_accepted(third);
        assert_eq!(
            quiescence.acknowledged(last.leader),
            Some(first),
            "a late answer is not one to the next round"
        );
    }

    #[test]
    fn anything_new_ends_quiescence() {
        let quiescence = Quiescence::default();
        let now = Instant::now();
        for last in [position(2, 7), position(2, 8)] {
            assert_eq!(ticks_until_quiescent(&quiescence, last, now), IDLE_TICKS);
            (0..2).for_each(|_| quiescence.note_accepted(now));
        }
        quiescence.end();
        assert_eq!(ticks_until_quiescent(&quiescence, position(2, 8), now), IDLE_TICKS);
        (0..2).for_each(|_| quiescence.note_accepted(now));
        assert!(!quiescence.tick(None, 2, now));
    }
}
