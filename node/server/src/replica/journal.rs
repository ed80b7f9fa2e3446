//! The cluster events that a replica records: elections, hand-overs, refused writes and slow reads.

use std::sync::Arc;

use tiergrid_api::{ClusterEvent, ClusterEventKind, ErrorCode, NodeName, PartitionId, Problem, SpaceName};
use tiergrid_cluster::ReplicaId;
use tiergrid_cluster::coordinator::Cluster;
use tiergrid_cluster::replication::ElectionCause;

use super::Assignment;

/// Why a primary hands over.
#[derive(Clone, Copy)]
pub(super) enum HandOverReason {
    Stopping,
    Leaving,
    Preferred,
    Stalled,
    Witness,
}

/// The node's journal, with events labelled with one replica's node, space and partition.
#[derive(Clone)]
pub(super) struct ReplicaJournal {
    cluster: Arc<Cluster>,
    space: SpaceName,
    partition: PartitionId,
}

impl ReplicaJournal {
    pub fn new(cluster: Arc<Cluster>, assignment: &Assignment) -> Self {
        Self { cluster, space: assignment.space.name.clone(), partition: assignment.partition_id }
    }

    pub fn node_name(&self) -> &NodeName {
        &self.cluster.me().name
    }

    pub fn node_of(&self, replica: ReplicaId) -> Option<NodeName> {
        let cluster = &self.cluster;
        cluster.metadata().name_of(cluster.transport().directory().host_of(replica)).cloned()
    }

    fn event(&self, kind: ClusterEventKind, detail: String) -> ClusterEvent {
        ClusterEvent::new(kind, detail).on(self.node_name()).in_partition(&self.space, self.partition)
    }

    /// Records an event that may recur with every request.
    pub fn record_throttled(&self, kind: ClusterEventKind, detail: String) {
        self.cluster.journal().record_throttled(self.event(kind, detail));
    }

    /// A shortage may end before it shows as a finding, so the writes that it refuses are recorded too.
    pub fn record_refused_write(&self, problem: &Problem) {
        let kind = match problem.code {
            ErrorCode::DiskFull => ClusterEventKind::DiskFull,
            _ => ClusterEventKind::MemoryShort,
        };
        let detail = format!("a write was refused: {}", problem.detail);
        self.record_throttled(kind, detail);
    }

    /// Records that this replica was elected. A hand-over is recorded by the old primary, which knows the reason.
    pub fn record_election(&self, cause: ElectionCause) {
        let me = self.node_name();
        let detail = match cause {
            ElectionCause::First | ElectionCause::LeaderTransfer => return,
            ElectionCause::Restart => format!("{me} was elected after its replica started"),
            ElectionCause::LeaderSilent(last) => {
                let last = self.node_of(last).map_or("the last primary".to_owned(), |name| name.to_string());
                format!("{me} was elected, because {last} fell silent")
            }
        };
        self.cluster.journal().record(self.event(ClusterEventKind::PrimaryChanged, detail));
    }

    pub fn record_hand_over(&self, to: ReplicaId, reason: HandOverReason) {
        let Some(successor) = self.node_of(to) else { return };
        let why = match reason {
            HandOverReason::Stopping => "it is stopping or giving up its replica",
            HandOverReason::Leaving => "its replica is moving away",
            HandOverReason::Preferred => "that evens out the primaries",
            HandOverReason::Stalled => "its disk or store has stalled",
            HandOverReason::Witness => "it is only a witness",
        };
        let detail = format!("{} handed over to {successor}, because {why}", self.node_name());
        self.cluster.journal().record(self.event(ClusterEventKind::PrimaryChanged, detail).on(&successor));
    }
}
