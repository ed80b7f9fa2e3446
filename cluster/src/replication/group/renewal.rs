//! The leader's side of the promises: one message renews all that a node has given to the groups of one thread.
//!
//! A slow link or a starved thread needs a longer promise, or the leader's lease would end between two renewals.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Group;
use crate::NodeId;
use crate::replication::messages::{Envelope, Renewal};
use crate::replication::{ConnectionClass, Service, Transport, timing};

/// Sends the renewals of one thread's groups.
#[derive(Default)]
pub(super) struct Renewer {
    /// How long each node took to answer the last time.
    round_trips: HashMap<NodeId, Arc<Mutex<Duration>>>,
}

/// The next reply may be twice as late after its tick as the last, and a leader uses four fifths of a promise.
fn promise_for(delay: Duration) -> Duration {
    timing::LEASE.min(timing::PROMISE + delay * 5 / 2)
}

impl Renewer {
    /// `lateness` is how long after its time the tick came.
    pub fn send(
        &mut self,
        transport: &Transport,
        lateness: Duration,
        by_node: HashMap<NodeId, Vec<(Weak<Group>, Renewal)>>,
    ) {
        self.round_trips.retain(|node, _| by_node.contains_key(node));
        for (node, due) in by_node {
            let round_trip = self.round_trips.entry(node).or_default().clone();
            let promise = promise_for(lateness + *round_trip.lock()).into();
            let renewals = due.iter().map(|(_, renewal)| *renewal).collect();
            let sent = Instant::now();
            let envelope = Envelope::Renewals { promise, renewals };
            let call = transport.send(node, ConnectionClass::Control, Service::Raft, &envelope);
            tokio::spawn(async move {
                let answers: Vec<bool> = call.reply_within(timing::LEASE).await.unwrap_or_default();
                *round_trip.lock() = sent.elapsed();
                for ((group, Renewal { to, leader }), is_accepted) in due.into_iter().zip(answers) {
                    if let Some(group) = group.upgrade().filter(|_| is_accepted) {
                        group.member.note_promise(to, leader, sent, promise.into());
                    }
                }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_lasts_until_the_next_renewal_is_answered() {
        for round_trip in [0, 1, 40, 150, 300, 500].map(Duration::from_millis) {
            assert!(
                timing::usable(promise_for(round_trip)) > timing::HEARTBEAT + round_trip,
                "{round_trip:?}"
            );
        }
    }
}
