//! Answers other nodes' calls to the coordinator service. A call that names another cluster gets no reply.

use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::codec::{self, Json};
use tokio::time::timeout;

use super::Cluster;
use super::rpc::{CoordinatorCall, PROBE_TIMEOUT};
use crate::replication::{Handler, Responder};

impl Handler for Cluster {
    fn handle(self: Arc<Self>, request: Bytes, responder: Responder) {
        let Ok(Json(call)) = codec::decode::<Json<CoordinatorCall>>(&request) else { return };
        let cluster = self.cluster_id();
        tokio::spawn(async move {
            match call {
                CoordinatorCall::Probe => responder.reply(&Json(self.probe_reply())),
                CoordinatorCall::Join(id, node) if Some(id) == cluster => {
                    responder.reply(&Json(self.admit(node).await))
                }
                CoordinatorCall::Submit(id, proposal) if Some(id) == cluster => {
                    responder.reply(&Json(self.metadata_group.commit(&proposal).await))
                }
                CoordinatorCall::Confirm(id) if Some(id) == cluster => {
                    responder.reply(&Json(self.metadata_group.current_revision().await))
                }
                CoordinatorCall::Await(revision) => {
                    if timeout(PROBE_TIMEOUT, self.wait_for_revision(revision)).await.is_ok() {
                        responder.reply(&Json(()));
                    }
                }
                CoordinatorCall::Reach => responder.reply(&Json(self.member_status())),
                CoordinatorCall::TakeOver(id, last) if Some(id) == cluster => {
                    self.metadata_group.force_sole_voter(last);
                    responder.reply(&Json(()));
                }
                CoordinatorCall::Findings => responder.reply(&Json(self.fresh_findings().await)),
                CoordinatorCall::Journal(after) => {
                    self.journal.flush();
                    responder.reply(&Json(self.journal.own_after(after)));
                }
                CoordinatorCall::Replace(id, node) if Some(id) == cluster => {
                    responder.reply(&Json(self.decide_stale_replacement(&node).await))
                }
                CoordinatorCall::ReplaceDamaged(id, node) if Some(id) == cluster => {
                    responder.reply(&Json(self.decide_damaged_replacement(&node).await))
                }
                CoordinatorCall::Join(..)
                | CoordinatorCall::Submit(..)
                | CoordinatorCall::Confirm(_)
                | CoordinatorCall::TakeOver(..)
                | CoordinatorCall::Replace(..)
                | CoordinatorCall::ReplaceDamaged(..) => {}
            }
        });
    }
}
