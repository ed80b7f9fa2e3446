//! A time for each follower, which its replies advance: when the leader sent the newest message that it has
//! acknowledged, or until when its promise holds.
//!
//! Lease reads and `read_index` rely on these times alone. [`lease`](super::lease) has the safety argument.
//!
//! Invariant: all times belong to one leadership, and within it a follower's time never goes back.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::ReplicaId;
use crate::replication::record::Leader;

#[derive(Default)]
pub(crate) struct Acknowledgements {
    /// This member's latest leadership, and for each follower when its newest acknowledged message was sent.
    newest: Mutex<(Leader, HashMap<ReplicaId, Instant>)>,
    changed: Notify,
}

impl Acknowledgements {
    /// Notes that `follower` has acknowledged a message that `leader` sent at `sent` or later.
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

    /// Whether `follower` has acknowledged a message that was sent after `since`.
    pub fn has_acknowledged(&self, follower: ReplicaId, since: Instant) -> bool {
        self.newest.lock().1.get(&follower).is_some_and(|sent| *sent > since)
    }

    /// The latest time such that a majority of each set of voters has acknowledged a message sent then or later.
    /// The leader counts as having acknowledged at `now`.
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

    /// Waits until `holds` returns true. It is called again after each acknowledgement.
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
