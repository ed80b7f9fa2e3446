//! What a running replica has to report.

use tiergrid_api::{Cause, ClusterEvent, ClusterEventKind, ErrorCode, Finding, NodeName, Problem, Severity};
use tiergrid_cluster::ReplicaId;
use tiergrid_cluster::coordinator::Phase;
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
    fn node_name(&self) -> &NodeName {
        &self.node_context.cluster.me().name
    }

    fn node_of(&self, replica: ReplicaId) -> Option<NodeName> {
        let cluster = &self.node_context.cluster;
        cluster.metadata().name_of(cluster.transport().directory().host_of(replica)).cloned()
    }

    /// What is wrong with it at this moment.
    pub fn findings(&self) -> Vec<Finding> {
        let assignment = self.assignment();
        let me = self.node_name();
        let leader = self.leader();
        let leads = leader == Some(self.id());
        let severity = if leads { Severity::Unavailable } else { Severity::Degraded };
        let mut found = Vec::new();
        let stall = self.group.stall().filter(|_| leads || self.group.is_stalled());
        if let Some(stall) = stall {
            found.push(Finding::new(
                severity,
                Cause::Stalled,
                format!("the replica on {me} has stalled: {stall}"),
            ));
        } else if assignment.replica().phase == Phase::Voting
            && (leader.is_none() || leads && !self.is_serving())
        {
            let detail = format!("the replica on {me} is in touch with no primary that serves");
            found.push(Finding::new(Severity::Unavailable, Cause::NoPrimary, detail));
        }
        if let Some(data) = self.contents.data().filter(|_| leads) {
            let own = data.store().shortage().map(|problem| (problem, "the primary"));
            let shortage = own.or_else(|| Some((self.group.follower_shortage()?, "a backup of the primary")));
            found.extend(shortage.map(|(problem, whose)| {
                let cause = if problem.code == ErrorCode::DiskFull { Cause::DiskFull } else { Cause::Memory };
                let detail = format!("{whose} on {me} refuses writes that add data: {}", problem.detail);
                Finding::new(Severity::Unavailable, cause, detail)
            }));
            found.extend(self.group.failing_snapshots().into_iter().filter_map(|(follower, cause)| {
                let detail =
                    format!("checkpoints from {me} to {} keep failing: {cause}", self.node_of(follower)?);
                Some(Finding::new(Severity::Degraded, Cause::Checkpoint, detail))
            }));
        }
        let place =
            |finding: Finding| finding.on(me).in_partition(&assignment.space.name, assignment.partition_id);
        found.into_iter().map(place).collect()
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
