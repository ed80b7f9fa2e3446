//! Going on without nodes that are lost for good, even if they were most of the metadata's voters.
//!
//! The survivor with the most complete metadata log becomes the group's only voter. That log has every record
//! that any survivor knows to be committed, so no survivor's metadata is ever taken back. The lost nodes are then
//! retired, and the coordinator treats their replicas as it does those of any forgotten node.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use tiergrid_api::{ErrorCode, Missing, NodeName, PartitionLoss, Problem, RecoveryReport, RecoveryRequest};
use tokio::time::{Instant, sleep};
use tracing::error;

use crate::NodeId;
use crate::coordinator::metadata::{Command, Metadata, Partition, Phase, Replica, RequestId, Space};
use crate::coordinator::rpc::{CoordinatorCall, MemberStatus, PROBE_TIMEOUT};
use crate::coordinator::{Cluster, conflict, is_majority};
use crate::replication::ReplicaKind;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

fn survives(metadata: &Metadata, lost: &BTreeSet<NodeId>, node: NodeId) -> bool {
    metadata.nodes.contains_key(&node) && !lost.contains(&node)
}

/// What a partition may lack if only some nodes survive.
fn loss(space: &Space, partition: &Partition, survives: impl Fn(NodeId) -> bool) -> Option<Missing> {
    let is_gone = |replica: &&Replica| !survives(replica.node) && !space.is_central(replica);
    let members = || partition.replicas.iter().filter(|replica| replica.phase != Phase::Joining);
    if members().filter(|replica| replica.kind == ReplicaKind::Data).all(|replica| is_gone(&replica)) {
        return Some(Missing::Everything);
    }
    // An acknowledged write is on a majority, so it is only missing if the lost replicas make one.
    is_majority(members().filter(is_gone).count(), partition.in_phase(Phase::Voting).count())
        .then_some(Missing::RecentWrites)
}

fn losses(metadata: &Metadata, lost: &BTreeSet<NodeId>) -> Vec<PartitionLoss> {
    let of_space = |space: &Space| -> Vec<PartitionLoss> {
        let each = space.each_partition().filter_map(|(id, partition)| {
            Some(PartitionLoss {
                space: space.name.clone(),
                partition: id,
                missing: loss(space, partition, |node| survives(metadata, lost, node))?,
            })
        });
        each.collect()
    };
    metadata.spaces.values().flat_map(|space| of_space(space)).collect()
}

/// The ids of the members with these names. Nodes that are retired already are skipped.
fn members(metadata: &Metadata, names: &[NodeName]) -> Result<BTreeSet<NodeId>, Problem> {
    if names.is_empty() {
        return Err(Problem::invalid("`lost` is empty: name the nodes that will never come back"));
    }
    let is_retired = |name: &NodeName| metadata.retired.values().any(|retired| retired == name);
    let present = names.iter().filter(|name| metadata.node(name).is_ok() || !is_retired(name));
    let members =
        present.map(|name| Ok(metadata.node(name)?.id)).collect::<Result<BTreeSet<_>, Problem>>()?;
    if members.is_empty() {
        return Err(conflict(
            "these nodes are forgotten already: the coordinator's log names what was lost with them".into(),
        ));
    }
    Ok(members)
}

impl Cluster {
    pub(crate) fn member_status(&self) -> Option<MemberStatus> {
        let group = self.metadata_group.raft()?;
        let nodes =
            |voters: BTreeSet<crate::ReplicaId>| voters.iter().map(|voter| voter.metadata_node()).collect();
        let status = group.status();
        let metadata = self.metadata();
        Some(MemberStatus {
            last: status.last,
            voters: status.voters.into_iter().map(nodes).collect(),
            revision: metadata.revision,
            members: metadata.nodes.keys().copied().collect(),
            url: self.me().url.clone(),
        })
    }

    /// The survivor with the most complete log. Fails unless every other member answers and no lost one does.
    async fn best_survivor(
        &self,
        metadata: &Metadata,
        lost: &BTreeSet<NodeId>,
    ) -> Result<(NodeId, MemberStatus), Problem> {
        let ask = async |node: NodeId| {
            self.call::<Option<MemberStatus>>(node, &CoordinatorCall::Reach, PROBE_TIMEOUT).await
        };
        let mut unlisted = self.transport().directory().learned();
        unlisted.retain(|node| !metadata.nodes.contains_key(node) && !metadata.retired.contains_key(node));
        let answers = join_all(metadata.nodes.keys().chain(&unlisted).map(|node| ask(*node))).await;
        let knows_others = |status: &&MemberStatus| {
            status.revision > metadata.revision && !status.members.iter().eq(metadata.nodes.keys())
        };
        if let Some(MemberStatus { url, .. }) = answers.iter().flatten().flatten().find(knows_others) {
            return Err(conflict(format!(
                "nodes have joined or left since this one was last in touch: ask the node at {url}"
            )));
        }
        let mut survivors = Vec::new();
        for (node, answer) in metadata.nodes.values().zip(answers) {
            let name = &node.name;
            match (lost.contains(&node.id), answer) {
                (true, Err(_)) => {}
                (true, Ok(_)) => {
                    return Err(conflict(format!("node {name} is running, so it is not lost: leave it out")));
                }
                (false, Ok(Some(status))) => survivors.push((node.id, status)),
                (false, _) => {
                    return Err(conflict(format!(
                        "node {name} does not answer, and may have what the others lack: start it, or name it as lost"
                    )));
                }
            }
        }
        let best = survivors.into_iter().max_by_key(|(node, status)| (status.last, *node));
        best.ok_or_else(|| {
            Problem::new(ErrorCode::Unavailable, "this node is no member yet: ask one that is")
        })
    }

    /// Retires nodes that are lost for good, with or without a coordinator, and says what may be missing.
    pub async fn recover(
        &self,
        request: &RecoveryRequest,
        deadline: Instant,
    ) -> Result<RecoveryReport, Problem> {
        let metadata = self.metadata();
        let lost = members(&metadata, &request.lost)?;
        let (best, status) = self.best_survivor(&metadata, &lost).await?;
        let is_left = |node: &&NodeId| survives(&metadata, &lost, **node);
        let majority_lost = status
            .voters
            .iter()
            .any(|voters| !is_majority(voters.iter().filter(is_left).count(), voters.len()));
        let mut report = RecoveryReport::default();
        (report.metadata_behind, report.partitions) = (majority_lost, losses(&metadata, &lost));
        if request.dry_run {
            return Ok(report);
        }
        if majority_lost {
            let cluster = self.transport().identity().cluster.get();
            let name = &metadata.nodes[&best].name;
            let call = CoordinatorCall::TakeOver(*cluster.expect("a member has a cluster"), status.last);
            error!(from = %name, "the metadata lost its majority: it goes on from the best copy");
            // Repeat the call: the survivor ignores it while it still believes in a lost coordinator.
            while Instant::now() + POLL_INTERVAL < deadline {
                let _ = self.call::<()>(best, &call, PROBE_TIMEOUT).await;
                sleep(POLL_INTERVAL).await;
                if self.sync(Instant::now() + POLL_INTERVAL).await.is_ok() {
                    break;
                }
            }
        }
        report.partitions = losses(&*self.sync(deadline).await?, &lost);
        self.submit(RequestId::random(), Command::Recover(lost.into_iter().collect()), deadline).await?;
        Ok(report)
    }
}
