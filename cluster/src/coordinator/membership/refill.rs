//! Decides whether a node with a damaged redo log or a stale data directory can be emptied and refilled from
//! its peers without losing a write.
//!
//! It can if each of its durable partitions has a leader on another node. Such a leader has a majority
//! without this node, and so has every acknowledged write.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{FutureExt, TryFutureExt};
use tiergrid_api::codec::Json;

use super::identity::Listener;
use crate::Revision;
use crate::coordinator::Cluster;
use crate::coordinator::disk::NodeFile;
use crate::coordinator::metadata::Metadata;
use crate::coordinator::metadata::NodeInfo;
use crate::coordinator::rpc::{CoordinatorCall, JOIN_TIMEOUT, PROBE_TIMEOUT, RefillRefusal};
use crate::replication::CallError;

/// How many members a node asks to decide.
const MEMBERS_ASKED: usize = 8;

impl Cluster {
    /// A new identity for this node, whose log is damaged, if the cluster can do without its data. The node
    /// must not be running any replica. Its metadata can no longer advance, so another member decides.
    pub async fn replacement_for_damaged(&self, file: &NodeFile) -> Result<NodeFile, RefillRefusal> {
        let metadata = self.metadata();
        let me = self.me();
        let Some(cluster) = self.cluster_id() else { return self.replacement_of(me).await };
        let call = CoordinatorCall::ReplaceDamaged(cluster, me.clone());
        let members = metadata.nodes.keys().filter(|node| **node != me.id);
        let mut calls =
            Vec::from_iter(members.map(|member| self.call(*member, &call, JOIN_TIMEOUT).left_future()));
        let mut refusal = None;
        // A node that has only just joined may not have heard who the members are.
        if !metadata.nodes.contains_key(&me.id) {
            let founders = file.founded_with.iter().map(|founder| &founder.peer);
            let addresses = file.joined_at.iter().chain(founders).chain(&self.config.join);
            for address in addresses.filter(|address| **address != me.peer) {
                let call = async { self.transport().call_address(address, &Json(&call), JOIN_TIMEOUT).await };
                calls.push(call.map_ok(|Json(reply)| reply).right_future());
                refusal = Some(RefillRefusal::ForNow("no member answers".into()));
            }
        }
        for call in calls.into_iter().take(MEMBERS_ASKED) {
            match call.await {
                Ok(Err(later @ RefillRefusal::ForNow(_))) => refusal = Some(later),
                Ok(decided) => return decided,
                Err(CallError::Refused(refused)) => return Err(RefillRefusal::ForGood(refused.reason)),
                Err(_) => {}
            }
        }
        match refusal {
            Some(refusal) => Err(refusal),
            // No member answers, or none of their builds knows the call.
            None => self.replacement_of(me).await,
        }
    }

    /// Answers a node whose log is damaged.
    pub(crate) async fn decide_damaged_replacement(
        &self,
        node: &NodeInfo,
    ) -> Result<NodeFile, RefillRefusal> {
        self.sync_for_refill().await?;
        self.replacement_of(node).await
    }

    async fn sync_for_refill(&self) -> Result<Arc<Metadata>, RefillRefusal> {
        let synced = self.sync(tokio::time::Instant::now() + 2 * PROBE_TIMEOUT).await;
        synced.map_err(|_| RefillRefusal::ForNow("the others have no coordinator without it".into()))
    }

    /// A new identity for this node, whose directory is stale, if the cluster can do without its data. Its
    /// metadata is stale too, so another member decides.
    pub async fn replacement_for_stale(&self) -> Result<NodeFile, RefillRefusal> {
        let metadata = self.metadata();
        let me = self.me();
        // A copy of a whole machine may claim the address of its original.
        if self.listener_at(&me.peer).await != Listener::ThisProcess {
            return Err(RefillRefusal::ForGood(format!("its address {} does not lead to it", me.peer)));
        }
        let cluster = *self.transport().identity().cluster.get().expect("only a member can be stale");
        let call = Json(CoordinatorCall::Replace(cluster, me.clone()));
        let members = metadata.nodes.values().filter(|node| node.id != me.id).take(MEMBERS_ASKED);
        let mut needed = RefillRefusal::ForNow("no member answers".into());
        for member in members {
            match self.transport().call_anonymously(&member.peer, &call, JOIN_TIMEOUT).await {
                Ok(Json(Err(later @ RefillRefusal::ForNow(_)))) => needed = later,
                Ok(Json(decided)) => return decided,
                Err(_) => {}
            }
        }
        Err(needed)
    }

    /// Answers a stale node. It is replaced only if it has the address and the path that the metadata lists.
    /// Otherwise it may be a copy whose original is merely down, and would displace that.
    pub(crate) async fn decide_stale_replacement(&self, node: &NodeInfo) -> Result<NodeFile, RefillRefusal> {
        let metadata = self.sync_for_refill().await?;
        match metadata.nodes.get(&node.id) {
            Some(known) if (&known.peer, &known.data) != (&node.peer, &node.data) => {
                Err(RefillRefusal::ForGood(format!(
                    "the cluster knows node {} at {}, in {}",
                    known.name,
                    known.peer,
                    known.data.display()
                )))
            }
            Some(_) if self.probe(node.id).await.is_err() => self.replacement_of(node).await,
            _ => Err(RefillRefusal::ForGood("not all members think it stale".into())),
        }
    }

    async fn replacement_of(&self, old: &NodeInfo) -> Result<NodeFile, RefillRefusal> {
        let metadata = self.metadata();
        let others = || metadata.nodes.values().filter(|node| node.id != old.id);
        let Some(cluster) = self.transport().identity().cluster.get().filter(|_| others().count() > 0) else {
            return Err(RefillRefusal::ForGood("it has no peers".into()));
        };
        let survey = self.survey(others().map(|node| node.id).collect(), None).await;
        let kept = metadata
            .replicas()
            .filter(|(space, _, replica)| replica.node == old.id && !space.settings.is_volatile());
        for (space, id, replica) in kept {
            let replicas = &space.partitions[id.index()].replicas;
            let name = &space.name;
            if replicas.len() == 1 && !space.is_central(replica) {
                return Err(RefillRefusal::ForGood(format!(
                    "it has the only copy of partition {id} of space `{name}`"
                )));
            } else if !replicas.iter().any(|replica| survey.serves_anywhere(replica.id)) {
                return Err(RefillRefusal::ForNow(format!(
                    "partition {id} of space `{name}` has no primary without it"
                )));
            }
        }
        let call = CoordinatorCall::Confirm(*cluster);
        let answers =
            join_all(others().map(|node| self.call::<Option<Revision>>(node.id, &call, PROBE_TIMEOUT))).await;
        let coordinator = others().zip(answers).find(|(_, answer)| matches!(answer, Ok(Some(_))));
        let (coordinator, _) = coordinator
            .ok_or_else(|| RefillRefusal::ForNow("the others have no coordinator without it".into()))?;
        Ok(NodeFile::joining(old.name.clone(), *cluster, coordinator.peer.clone()))
    }
}
