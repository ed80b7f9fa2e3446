//! The calls that nodes make to each other's [`Cluster`].

use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::codec::{self, Json};
use tokio::time::timeout;

use super::Cluster;
use super::rpc::{Call, PROBE_TIMEOUT};
use crate::replication::{Handler, Responder};

impl Handler for Cluster {
    fn handle(self: Arc<Self>, request: Bytes, responder: Responder) {
        let Ok(Json(call)) = codec::decode::<Json<Call>>(&request) else { return };
        let cluster = self.transport().identity().cluster.get().copied();
        tokio::spawn(async move {
            match call {
                Call::Probe => responder.reply(&Json(self.probed())),
                Call::Join(id, node) if Some(id) == cluster => responder.reply(&Json(self.admit(node).await)),
                Call::Submit(id, proposal) if Some(id) == cluster => {
                    responder.reply(&Json(self.commit(&proposal).await))
                }
                Call::Confirm(id) if Some(id) == cluster => responder.reply(&Json(self.confirm().await)),
                Call::Await(revision) => {
                    if timeout(PROBE_TIMEOUT, self.reach(revision)).await.is_ok() {
                        responder.reply(&Json(()));
                    }
                }
                Call::Reach => responder.reply(&Json(self.reach_of_group())),
                Call::TakeOver(id, last) if Some(id) == cluster => {
                    self.take_over(last);
                    responder.reply(&Json(()));
                }
                Call::Findings => responder.reply(&Json(self.fresh_findings().await)),
                Call::Journal(after) => {
                    self.journal.flush();
                    responder.reply(&Json(self.journal.own_after(after)));
                }
                Call::Replace(id, node) if Some(id) == cluster => {
                    responder.reply(&Json(self.successor_of_stale(&node).await))
                }
                Call::Join(..)
                | Call::Submit(..)
                | Call::Confirm(_)
                | Call::TakeOver(..)
                | Call::Replace(..) => {}
            }
        });
    }
}
