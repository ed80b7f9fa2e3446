//! Whether a node whose redo log is damaged can be emptied and refilled without the loss of a write.

use futures_util::future::join_all;

use super::rpc::{Call, PROBE_TIMEOUT};
use super::{Cluster, NodeFile, Replica, ReplicaState};
use crate::Revision;

/// Why a node's files must be kept.
#[derive(Debug, thiserror::Error)]
pub enum Needed {
    /// Waiting will not change it.
    #[error("{0}")]
    ForGood(String),
    /// Other nodes may yet start, or elect a primary.
    #[error("{0}")]
    ForNow(String),
}

impl Cluster {
    /// The file of a new incarnation of this node, if the cluster does without the present one, which must run
    /// nothing. A primary elsewhere has a majority without this node, and so has every acknowledged write.
    pub async fn successor(&self) -> Result<NodeFile, Needed> {
        let (metadata, me) = (self.metadata(), self.me());
        let others = || metadata.nodes.values().filter(|node| node.id != me.id);
        let Some(cluster) = self.transport().identity().cluster.get().filter(|_| others().count() > 0) else {
            return Err(Needed::ForGood("it has no peers".into()));
        };
        let survey = self.survey(others().map(|node| node.id).collect(), None).await;
        let serves = |replica: &Replica| {
            let mut states = survey.values().filter_map(|report| report.replicas.get(&replica.id));
            states.any(|state| matches!(state, ReplicaState::Running { serving: true, .. }))
        };
        let kept = metadata
            .replicas()
            .filter(|(space, _, replica)| replica.node == me.id && !space.settings.is_volatile());
        for (space, id, replica) in kept {
            let (replicas, name) = (&space.partitions[id.index()].replicas, &space.name);
            if replicas.len() == 1 && !space.is_central(replica) {
                return Err(Needed::ForGood(format!(
                    "it has the only copy of partition {id} of space `{name}`"
                )));
            } else if !replicas.iter().any(serves) {
                return Err(Needed::ForNow(format!(
                    "partition {id} of space `{name}` has no primary without it"
                )));
            }
        }
        let call = Call::Confirm(*cluster);
        let answers =
            join_all(others().map(|node| self.call::<Option<Revision>>(node.id, &call, PROBE_TIMEOUT))).await;
        let coordinator = others().zip(answers).find(|(_, answer)| matches!(answer, Ok(Some(_))));
        let (coordinator, _) =
            coordinator.ok_or_else(|| Needed::ForNow("the others have no coordinator without it".into()))?;
        Ok(NodeFile::joining(me.name.clone(), *cluster, coordinator.peer.clone()))
    }
}
