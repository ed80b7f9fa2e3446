//! Drains and forgets nodes, and moves single replicas between them.

use std::sync::Arc;

use tiergrid_api::{NodeName, PartitionId, Problem, Relocation, SpaceName};
use tokio::time::Instant;

use crate::coordinator::metadata::{Command, Metadata, RequestId};
use crate::coordinator::rpc::PathCheck;
use crate::coordinator::{Cluster, conflict, is_majority};
use crate::replication::ReplicaKind;

impl Cluster {
    /// Starts to move a node's replicas elsewhere, or cancels that.
    pub async fn drain(
        &self,
        id: RequestId,
        node: &NodeName,
        draining: bool,
        deadline: Instant,
    ) -> Result<(), Problem> {
        self.submit(id, Command::Drain { node: node.clone(), draining }, deadline).await.map(drop)
    }

    /// Takes a node that is down or drained out of the cluster for good.
    pub async fn forget(&self, id: RequestId, name: &NodeName, deadline: Instant) -> Result<(), Problem> {
        let decide = async |metadata: Arc<Metadata>| {
            let node = metadata.node(name)?.id;
            let holds = metadata.replicas().filter(|(_, _, replica)| replica.node == node).count();
            let up = self.probe(node).await.is_ok();
            if up && (holds > 0 || !metadata.draining.contains(&node)) {
                return Err(conflict(format!(
                    "node {name} is running and holds {holds} replicas: drain it and wait until it has none, or stop it"
                )));
            }
            // A forgotten node stops, so the metadata group must first be able to do without it.
            let voters = self.metadata_group.raft().map(|group| group.committed_voters()).unwrap_or_default();
            let live_nodes = self.live_nodes(&metadata).await;
            let left = voters
                .iter()
                .map(|voter| voter.metadata_node())
                .filter(|voter| *voter != node && live_nodes.contains(voter));
            if !is_majority(left.count(), voters.len()) {
                return Err(conflict(format!(
                    "the metadata group has no majority without node {name}: start the nodes that are down, or wait"
                )));
            }
            Ok(Command::Forget(name.clone()))
        };
        self.change(id, deadline, decide).await.map(drop)
    }

    /// Starts to move one replica.
    pub async fn relocate(
        &self,
        id: RequestId,
        name: &SpaceName,
        partition: PartitionId,
        Relocation { from, to }: &Relocation,
        deadline: Instant,
    ) -> Result<(), Problem> {
        let decide = async |metadata: Arc<Metadata>| {
            let space = metadata.space(name)?;
            let current = space.partition(partition)?;
            let source = metadata.node(from)?.id;
            let target = metadata.node(to)?;
            let refuse = |cause: String| {
                Err(conflict(format!("partition {partition} cannot move from {from} to {to}: {cause}")))
            };
            let Some(old) = current.replicas.iter().find(|replica| replica.node == source) else {
                return refuse(format!("{from} has no replica of it; see GET /v1/spaces/{name}/partitions"));
            };
            if current.replicas.iter().any(|replica| replica.node == target.id) {
                return refuse(format!("{to} already has a replica of it; choose another node"));
            } else if !current.is_settled() {
                return refuse("one of its replicas is moving already; wait until that has ended".into());
            } else if metadata.draining.contains(&target.id) || self.probe(target.id).await.is_err() {
                return refuse(format!("{to} is down or draining; choose a node that is up"));
            }
            let mut next = (**current).clone();
            let new = if space.is_central(old) {
                let transferred = next.replica_mut(old.id);
                transferred.transfer_directory(target.id);
                transferred
            } else {
                next.replicas.push(old.successor(target.id));
                next.replicas.last_mut().expect("one was just added")
            };
            new.pinned = true;
            let path = vec![space.path_of(&target.data, partition, new)];
            let storage = &space.settings.storage;
            let check = match new.kind {
                ReplicaKind::Data if storage.paths.is_some() && !space.is_central(new) => {
                    PathCheck { vacant: path, usable: Vec::new() }
                }
                ReplicaKind::Data if storage.paths.is_some() => {
                    PathCheck { usable: path, vacant: Vec::new() }
                }
                ReplicaKind::Data => {
                    PathCheck { usable: storage.main_path.iter().cloned().collect(), vacant: Vec::new() }
                }
                ReplicaKind::Witness => PathCheck::default(),
            };
            self.check_paths(&metadata, [target.id].into_iter(), check).await?;
            let partitions = vec![(partition, next)];
            let command = Command::SetPartitions { space: space.id, partitions, unbalances: false };
            self.descriptor_shares.check_room(&metadata, space, [(target.id, old.kind)], command)
        };
        self.change(id, deadline, decide).await.map(drop)
    }
}
