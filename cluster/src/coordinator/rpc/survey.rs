//! The nodes' reports on their replicas, collected at about the same time.

use std::collections::HashMap;

use super::report::{NodeReport, ReplicaState};
use crate::coordinator::metadata::{Partition, Replica};
use crate::{NodeId, ReplicaId};

/// The reports of the nodes that answered.
pub(crate) struct Survey(HashMap<NodeId, NodeReport>);

impl Survey {
    pub fn new(reports: HashMap<NodeId, NodeReport>) -> Self {
        Self(reports)
    }

    /// The nodes that answered.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.0.keys().copied()
    }

    pub fn has_answered(&self, node: NodeId) -> bool {
        self.0.contains_key(&node)
    }

    /// The replica's state, unless its node did not answer or is still starting it.
    pub fn state_of(&self, replica: &Replica) -> Option<&ReplicaState> {
        self.0.get(&replica.node)?.replicas.get(&replica.id)
    }

    /// Whether one of the partition's replicas serves on the node that the metadata names for it.
    pub fn is_served(&self, partition: &Partition) -> bool {
        partition.replicas.iter().any(|replica| self.state_of(replica).is_some_and(ReplicaState::is_serving))
    }

    /// Whether the replica serves on any node, such as one that has taken over its directory on central storage.
    pub fn serves_anywhere(&self, replica: ReplicaId) -> bool {
        self.0.values().filter_map(|report| report.replicas.get(&replica)).any(ReplicaState::is_serving)
    }

    /// Takes over the states of the replicas that serve in a later survey.
    pub fn merge_serving(&mut self, later: Self) {
        for (node, report) in later.0 {
            let serving = report.replicas.into_iter().filter(|(_, state)| state.is_serving());
            self.0.entry(node).or_default().replicas.extend(serving);
        }
    }
}
