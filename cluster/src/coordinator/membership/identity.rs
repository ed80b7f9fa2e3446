//! Checks that a node may run under its id: that it is not retired, stale, a duplicate, or of another
//! cluster.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use tiergrid_api::codec::Json;
use tokio::time::sleep;
use tracing::warn;

use super::CHECK_INTERVAL;
use crate::coordinator::Cluster;
use crate::coordinator::error::StartError;
use crate::coordinator::metadata::NodeInfo;
use crate::coordinator::rpc::{CoordinatorCall, JOIN_TIMEOUT, PROBE_TIMEOUT, ProbeReply};
use crate::replication::{CallError, PeerRefusal};

/// Who answers at an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Listener {
    ThisProcess,
    /// Another process with this node's id: one of the two runs on a copy of the other's data directory.
    Duplicate,
    /// Another node, or nobody.
    Other,
}

impl Cluster {
    /// Fails if another process with this node's id answers at the address that the metadata has for it. This
    /// needs no peer, and must be called before any peer hears from this process.
    pub async fn check_not_duplicate(&self) -> Result<(), StartError> {
        let metadata = self.metadata();
        let me = self.me();
        let known = metadata.nodes.get(&me.id).filter(|_| metadata.nodes.len() > 1);
        let Some(NodeInfo { peer, .. }) = known else { return Ok(()) };
        match self.listener_at(peer).await {
            Listener::Duplicate => {
                Err(StartError::Refused(PeerRefusal::stale(&me.name, &format!("is in use at {peer}")).reason))
            }
            Listener::ThisProcess | Listener::Other => Ok(()),
        }
    }

    /// Probes an address. The first build sends no process id, so it counts as a duplicate if it has this
    /// node's id.
    pub(super) async fn listener_at(&self, address: &str) -> Listener {
        let reply =
            self.transport().call_anonymously(address, &Json(CoordinatorCall::Probe), JOIN_TIMEOUT).await;
        let Ok(Json(ProbeReply { node, cluster, about, .. })) = reply else { return Listener::Other };
        if node.id != self.me().id || cluster != self.cluster_id() {
            Listener::Other
        } else if about.is_some_and(|about| about.process == self.process) {
            Listener::ThisProcess
        } else {
            Listener::Duplicate
        }
    }

    /// Fails if a member says that this node is retired or stale, or if `--join` leads to another cluster and
    /// no other member of this one answers. The probes also tell the peers this node's current address.
    pub(super) async fn check_not_refused(&self) -> Result<(), StartError> {
        let metadata = self.metadata();
        let me = self.me();
        if metadata.retired.contains_key(&me.id) {
            return Err(StartError::Refused(format!(
                "node {} was forgotten by its cluster: start with an empty data directory to join again",
                me.name
            )));
        }
        let others = metadata.nodes.keys().filter(|node| **node != me.id).take(8);
        let (members, listed) =
            tokio::join!(join_all(others.map(|node| self.probe(*node))), self.probe_addresses(PROBE_TIMEOUT));
        let refusal = |reply: &Result<ProbeReply, CallError>| match reply {
            Err(CallError::Refused(reason)) => Some(reason.clone()),
            _ => None,
        };
        let was_ours = |address: &String| metadata.nodes.values().any(|node| node.peer == *address);
        let foreign =
            listed.iter().filter(|(address, _)| !was_ours(address)).find_map(|(_, reply)| refusal(reply));
        let any_member_answers = members.iter().any(Result::is_ok);
        match (members.iter().find_map(refusal), foreign) {
            (Some(refusal), _) => Err(self.record_refusal(refusal).await),
            (None, Some(refusal)) if !any_member_answers => Err(self.record_refusal(refusal).await),
            _ => {
                listed
                    .iter()
                    .filter_map(|(_, reply)| refusal(reply))
                    .for_each(|refusal| warn!(reason = refusal.reason, "peer refused"));
                Ok(())
            }
        }
    }

    /// Records in the lineage that a peer has refused this directory as stale, if that is the reason.
    async fn record_refusal(&self, refusal: PeerRefusal) -> StartError {
        let transport = self.transport().clone();
        let note = move || transport.identity().lineage.note_refused();
        if refusal.is_stale
            && let Err(error) = self.transport().threads().files.run(note).await
        {
            warn!(%error, "the refusal of this node is not recorded");
        }
        refusal.into()
    }

    pub(super) async fn probe_addresses(
        &self,
        timeout: Duration,
    ) -> Vec<(&String, Result<ProbeReply, CallError>)> {
        let probe = async |address| {
            let reply = self.transport().call_address(address, &Json(CoordinatorCall::Probe), timeout).await;
            reply.map(|Json(reply)| reply)
        };
        self.config
            .join
            .iter()
            .zip(join_all(self.config.join.iter().map(|address| probe(address))).await)
            .collect()
    }

    /// Saves what this node has seen of its peers' [lineages](crate::replication::lineage).
    pub(crate) async fn save_lineage(&self) {
        let transport = self.transport().clone();
        let save = move || transport.identity().lineage.save(|node| transport.directory().is_retired(node));
        // This is retried shortly, and other writes report a failing disk.
        let _ = self.transport().threads().files.run(save).await;
    }

    pub(crate) async fn save_lineage_periodically(&self) -> Infallible {
        loop {
            sleep(CHECK_INTERVAL).await;
            self.save_lineage().await;
        }
    }
}
