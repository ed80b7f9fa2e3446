//! The cluster and a space's partitions, as an operator sees them.

use std::collections::HashMap;

use tiergrid_api::{
    ClusterView, MoveStep, MoveView, NodeView, PartitionId, PartitionList, PartitionView, ReplicaRole,
    ReplicaView,
};

use crate::coordinator::Cluster;
use crate::coordinator::metadata::{Metadata, Partition, Phase, Replica, Space};
use crate::coordinator::rpc::{ProbeReply, ReplicaState, Survey};
use crate::replication::{GroupStatus, ReplicaKind};

impl Cluster {
    /// Probes every node, and describes the cluster.
    pub async fn view(&self) -> ClusterView {
        let metadata = self.metadata();
        let answers = self.probe_all(&metadata).await;
        let voters = self.metadata_group.raft().map(|group| group.committed_voters()).unwrap_or_default();
        let mut held = HashMap::<_, usize>::new();
        metadata.replicas().for_each(|(_, _, replica)| *held.entry(replica.node).or_default() += 1);
        let nodes = metadata.nodes.values().map(|node| {
            let answer = answers.get(&node.id);
            let about = answer.and_then(|reply| reply.about.as_ref());
            let latest = answer.cloned().or_else(|| self.peers.last_answer(node.id));
            let state = metadata.state_of(node.id, answer.is_some());
            NodeView {
                name: node.name.clone(),
                url: node.url.clone(),
                state,
                zone: node.zone.clone(),
                replicas: held.get(&node.id).copied().unwrap_or_default(),
                voter: voters.contains(&node.id.metadata_replica()),
                build: latest.as_ref().map(|reply| reply.build().to_owned()),
                version_max: latest.as_ref().map(ProbeReply::allows),
                since: Some(self.peers.record_state(node.id, state, answer)),
                uptime_seconds: about.map(|about| about.uptime_millis / 1000),
                disk: about.and_then(|about| about.disk),
            }
        });
        let mut nodes: Vec<NodeView> = nodes.collect();
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        ClusterView {
            id: self.transport().identity().cluster.get().map(ToString::to_string).unwrap_or_default(),
            version: metadata.version,
            coordinator: self.coordinator().and_then(|node| metadata.name_of(node)).cloned(),
            nodes,
        }
    }

    /// Asks the nodes that hold a space about its replicas.
    pub async fn partitions(&self, metadata: &Metadata, space: &Space) -> PartitionList {
        let survey = self.survey_space(space).await;
        let partitions = space
            .each_partition()
            .map(|(id, partition)| partition_view(metadata, space, id, partition, &survey));
        PartitionList { partitions: partitions.collect() }
    }
}

fn partition_view(
    metadata: &Metadata,
    space: &Space,
    id: PartitionId,
    partition: &Partition,
    survey: &Survey,
) -> PartitionView {
    let running = |replica: &Replica| match survey.state_of(replica) {
        Some(ReplicaState::Running { status, serving, entries, .. }) => Some((status, *serving, *entries)),
        _ => None,
    };
    // The reports were not made at one instant, so two replicas may claim the lead.
    let claims = partition
        .replicas
        .iter()
        .filter_map(|replica| Some((replica.id, running(replica).filter(|running| running.1)?.0)));
    let leader: Option<(_, &GroupStatus)> = claims.max_by_key(|(_, status)| status.term);
    let name = |node| metadata.name_of(node).cloned();

    let replica_view = |replica: &Replica| {
        let report = running(replica);
        let status = report.map(|(status, ..)| status);
        let arriving = replica.phase == Phase::Joining || replica.arriving_from.is_some() && report.is_none();
        let role = match replica.kind {
            _ if leader.is_some_and(|(id, _)| id == replica.id) => ReplicaRole::Primary,
            _ if arriving && survey.has_answered(replica.node) => ReplicaRole::Joining,
            _ if report.is_none() => ReplicaRole::Down,
            ReplicaKind::Witness => ReplicaRole::Witness,
            ReplicaKind::Data => ReplicaRole::Backup,
        };
        Some(ReplicaView {
            node: name(replica.node)?,
            role,
            path: metadata.path_of(space, id, replica).display().to_string(),
            term: status.map_or(0, |status| status.term.0),
            applied: status.and_then(|status| status.applied).unwrap_or_default().0,
            entries: report.map_or(0, |(.., entries)| entries),
            checkpoints_installed: status.map_or(0, |status| status.snapshots_installed),
            problem: survey.state_of(replica).and_then(ReplicaState::problem).map(str::to_owned),
        })
    };
    let move_view = |replica: &Replica| {
        let successor = partition.replicas.iter().find(|other| other.replaces == Some(replica.id));
        let predecessor = replica.replaces.and_then(|id| partition.replica(id));
        let (from, to, step) = match (replica.phase, replica.arriving_from) {
            (_, Some(from)) => (Some(from), Some(replica), MoveStep::HandingOver),
            (Phase::Joining, None) => (predecessor.map(|old| old.node), Some(replica), MoveStep::Copying),
            (Phase::Leaving, None) => (Some(replica.node), successor, MoveStep::Swapping),
            (Phase::Voting, None) => return None,
        };
        let follower =
            leader.and_then(|(_, status)| status.followers.iter().find(|follower| follower.id == replica.id));
        let copied_bytes = follower.and_then(|follower| follower.snapshot_bytes);
        Some(MoveView { from: from.and_then(name), to: to.and_then(|to| name(to.node)), step, copied_bytes })
    };
    PartitionView {
        id,
        replicas: partition.replicas.iter().filter_map(replica_view).collect(),
        moves: partition.replicas.iter().filter_map(move_view).collect(),
    }
}
