//! What a running replica has to report.

use tiergrid_api::{ClusterEvent, ClusterEventKind, ErrorCode, NodeName, Problem};
use tiergrid_cluster::ReplicaId;
use tiergrid_cluster::replication::ElectionCause;

use super::Replica;

/// Why a primary passes its work on.
#[derive(Clone, Copy)]
pub(super) enum HandOverReason {
    Stopping,
    Leaving,
    Preferred,
    Stalled,
    Witness,
}

impl Replica {
    pub(super) fn node_name(&self) -> &NodeName {
        &self.node_context.cluster.me().name
    }

    pub(super) fn node_of(&self, replica: ReplicaId) -> Option<NodeName> {
        let cluster = &self.node_context.cluster;
        cluster.metadata().name_of(cluster.transport().directory().host_of(replica)).cloned()
    }

    pub(super) fn event(&self, kind: ClusterEventKind, detail: String) -> ClusterEvent {
        let assignment = self.assignment.read();
        ClusterEvent::new(kind, detail)
            .on(self.node_name())
            .in_partition(&assignment.space.name, assignment.partition_id)
    }

    /// A shortage may be over too soon to be a finding, and its refusals are still worth a line.
    pub(super) fn record_refused_write(&self, problem: &Problem) {
        let kind = match problem.code {
            ErrorCode::DiskFull => ClusterEventKind::DiskFull,
            _ => ClusterEventKind::MemoryShort,
        };
        let detail = format!("a write was refused: {}", problem.detail);
        self.node_context.cluster.journal().record_throttled(self.event(kind, detail));
    }

    /// Called when this replica has been elected. A hand-over is recorded by the one who knows why.
    pub(super) fn record_election(&self) {
        let me = self.node_name();
        let detail = match self.group.election_cause() {
            ElectionCause::First | ElectionCause::LeaderTransfer => return,
            ElectionCause::Restart => format!("{me} was elected after its replica started"),
            ElectionCause::LeaderSilent(last) => {
                let last = self.node_of(last).map_or("the last primary".to_owned(), |name| name.to_string());
                format!("{me} was elected, because {last} fell silent")
            }
        };
        self.node_context.cluster.journal().record(self.event(ClusterEventKind::PrimaryChanged, detail));
    }

    pub(super) fn record_hand_over(&self, to: ReplicaId, reason: HandOverReason) {
        let Some(successor) = self.node_of(to) else { return };
        let why = match reason {
            HandOverReason::Stopping => "it is stopping or giving up its replica",
            HandOverReason::Leaving => "its replica is moving away",
            HandOverReason::Preferred => "that evens out the primaries",
            HandOverReason::Stalled => "its disk or store has stalled",
            HandOverReason::Witness => "it is only a witness",
        };
        let detail = format!("{} handed over to {successor}, because {why}", self.node_name());
        self.node_context
            .cluster
            .journal()
            .record(self.event(ClusterEventKind::PrimaryChanged, detail).on(&successor));
    }
}
