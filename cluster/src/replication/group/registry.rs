//! The running groups of a node, and the delivery of Raft messages to them.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;
use tiergrid_api::codec;

use super::Group;
use crate::ReplicaId;
use crate::replication::messages::{Envelope, Renewal};
use crate::replication::resources::Resources;
use crate::replication::{Handler, Responder};

pub(crate) struct Registry {
    pub resources: Arc<Resources>,
    /// A group is here from its start until [`Group::stop`].
    pub groups: RwLock<HashMap<ReplicaId, Arc<Group>>>,
}

impl Handler for Registry {
    fn handle(self: Arc<Self>, request: Bytes, responder: Responder) {
        match codec::decode(&request) {
            Ok(Envelope::One(to, message)) => {
                let group = self.groups.read().get(&to).cloned();
                match group {
                    Some(group) => group.receive(message, responder),
                    None => responder.reply(&Err::<(), _>("the replica is not running")),
                }
            }
            Ok(Envelope::CoalescedHeartbeats(heartbeats)) => {
                // The lock keeps groups from stopping meanwhile. Otherwise a stopped member could grant a vote
                // lease that outlasts the wait after its next start.
                let groups = self.groups.read();
                let statuses = heartbeats
                    .iter()
                    .map(|heartbeat| groups.get(&heartbeat.to)?.accept_coalesced_heartbeat(heartbeat));
                responder.reply(&statuses.collect::<Vec<_>>());
            }
            Ok(Envelope::Renewals { promise, renewals }) => {
                // The lock is held for the same reason.
                let groups = self.groups.read();
                let accepted = renewals.iter().map(|Renewal { to, leader }| {
                    groups.get(to).is_some_and(|group| group.accept_renewal(*leader, promise.into()))
                });
                responder.reply(&accepted.collect::<Vec<_>>());
            }
            // The caller sees a dropped responder as `CallError::Lost`.
            Err(_) => drop(responder),
        }
    }
}
