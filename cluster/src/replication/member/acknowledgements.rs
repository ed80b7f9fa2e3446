//! Which of a leader's messages its followers have acknowledged, by the time at which each was sent.
//!
//! Leases and quorum reads rest on this alone. openraft keeps such times too, but it gives up on a heartbeat that is not
//! answered before the next is due, so on a slow link it [is told more](crate::replication::raft) than is known.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::ReplicaId;
use crate::replication::record::Leader;

#[derive(Default)]
pub(crate) struct Acknowledgements {
    /// The latest leadership of this member, and each follower's newest acknowledged message of it.
    newest: Mutex<(Leader, HashMap<ReplicaId, Instant>)>,
    changed: Notify,
}

impl Acknowledgements {
    /// Notes that `follower` has accepted `leader` in a message that left after `sent`.
    pub fn note(&self, leader: Leader, follower: ReplicaId, sent: Instant) {
        let mut newest = self.newest.lock();
        if leader > newest.0 {
            *newest = (leader, HashMap::new());
        }
        if leader == newest.0 {
            newest.1.entry(follower).and_modify(|known| *known = sent.max(*known)).or_insert(sent);
        }
        drop(newest);
        self.changed.notify_waiters();
    }

    /// Whether `follower` has acknowledged a message that left after `since`.
    pub fn has_acknowledged(&self, follower: ReplicaId, since: Instant) -> bool {
        self.newest.lock().1.get(&follower).is_some_and(|sent| *sent > since)
    }

    /// The latest time after which a majority of each set of voters has accepted `leader`, who itself does so `now`.
    pub fn of_majority(
        &self,
        leader: Leader,
        voters: &[BTreeSet<ReplicaId>],
        now: Instant,
    ) -> Option<Instant> {
        let newest = self.newest.lock();
        let sent_to = |voter: &ReplicaId| match *voter == leader.replica {
            true => Some(now),
            false => newest.1.get(voter).copied().filter(|_| newest.0 == leader),
        };
        let of_set = |set: &BTreeSet<ReplicaId>| {
            let mut times: Vec<_> = set.iter().map(sent_to).collect();
            times.sort_unstable_by(|a, b| b.cmp(a));
            *times.get(set.len() / 2)?
        };
        voters.iter().map(of_set).min()?
    }

    /// Returns once `holds`, which is asked again after each acknowledgement.
    pub async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::Term;

    #[test]
    fn a_majority_of_every_set_of_voters_must_have_answered_this_leadership() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let leader = |term| Leader { term: Term(term), replica: 0.into() };
        let set = |ids: &[u64]| ids.iter().copied().map(ReplicaId::from).collect::<BTreeSet<_>>();
        let acknowledgements = Acknowledgements::default();
        for (follower, sent) in [(1, 30), (2, 20), (3, 10), (1, 5)] {
            acknowledgements.note(leader(2), follower.into(), at(sent));
        }
        acknowledgements.note(leader(1), 4.into(), at(90));
        for (voters, expected) in [
            (vec![set(&[0])], Some(99)),
            (vec![set(&[0, 1, 2])], Some(30)),
            (vec![set(&[0, 1, 2, 3])], Some(20)),
            (vec![set(&[0, 1, 2]), set(&[2, 3, 4])], Some(10)),
            (vec![set(&[0, 4])], None),
            (vec![], None),
        ] {
            assert_eq!(
                acknowledgements.of_majority(leader(2), &voters, at(99)),
                expected.map(at),
                "{voters:?}"
            );
        }
        assert_eq!(acknowledgements.of_majority(leader(3), &[set(&[0, 1, 2])], at(99)), None);
    }
}
