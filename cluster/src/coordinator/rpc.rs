//! The calls that nodes make to each other's [`Cluster`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::codec::{self, Json};
use tiergrid_api::{ErrorCode, NodeName, Problem};
use tokio::time::{Instant, timeout};

use super::command::Proposal;
use super::health::About;
use super::{Cluster, Command, NodeInfo, Outcome};
use crate::journal::EntryNumber;
use crate::replication::{Handler, Position, Responder, Role};
use crate::{ClusterId, NodeId, Revision};

/// How long a node gets to answer when only its being there is in question.
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_millis(800);
pub(super) const JOIN_TIMEOUT: Duration = Duration::from_secs(5);

/// Each variant names its reply. Calls and replies travel as JSON.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Call {
    /// [`Probed`].
    Probe,
    /// `Result<(), Problem>`. Asks any member to have a node admitted.
    Join(ClusterId, NodeInfo),
    /// `Option<(Outcome, Revision)>`: `None` if it is not known to be committed. Only for the coordinator.
    Submit(ClusterId, Proposal),
    /// `Option<Revision>`: a revision that is current. Only for the coordinator.
    Confirm(ClusterId),
    /// `()`, once the node has applied the revision.
    Await(Revision),
    /// `Option<Reach>`.
    Reach,
    /// `()`. Asks the node whose metadata log ends here to go on as the only voter.
    TakeOver(ClusterId, Option<Position>),
    /// `Vec<Finding>`. This and the calls after it are only for builds that know cluster version 2.
    Findings,
    /// `Vec<Entry>`: what the node has recorded after this.
    Journal(EntryNumber),
    /// `Result<NodeFile, RefillRefusal>`: the successor of a node with a stale directory, if the cluster does without that.
    Replace(ClusterId, NodeInfo),
}

/// What any node, fresh or not, says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Probed {
    pub node: NodeInfo,
    pub cluster: Option<ClusterId>,
    /// A fresh node, once all in its list have answered: those nodes and itself.
    pub sees: Option<BTreeSet<NodeId>>,
    pub about: Option<About>,
}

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

impl Cluster {
    pub(super) fn probed(&self) -> Probed {
        Probed {
            node: self.me().clone(),
            cluster: self.transport().identity().cluster.get().copied(),
            sees: self.sees.lock().clone(),
            about: Some(self.about()),
        }
    }

    pub(super) async fn commit(&self, proposal: &Proposal) -> Option<(Outcome, Revision)> {
        let group = self.group()?;
        let Role::Leader(term) = *group.role().borrow() else { return None };
        let command = serde_json::to_vec(proposal).expect("a command suits JSON");
        let answer = timeout(JOIN_TIMEOUT, group.propose(term, command.into())).await.ok()?.ok()?;
        Some(*answer.downcast().expect("the machine answers with an outcome and a revision"))
    }

    pub(super) async fn confirm(&self) -> Option<Revision> {
        self.group()?.read_index().await.ok()?;
        Some(self.metadata().revision)
    }

    /// A node may take over a known name only while that name's holder does not answer.
    async fn admit(&self, node: NodeInfo) -> Result<(), Problem> {
        let deadline = Instant::now() + JOIN_TIMEOUT / 2;
        let metadata = self.sync(deadline).await?;
        if metadata.nodes.is_empty() {
            return Err(Problem::new(ErrorCode::Unavailable, "the cluster is still being founded"));
        }
        if let Ok(namesake) = metadata.node(&node.name)
            && namesake.id != node.id
            && self.probe(namesake.id).await.is_ok()
        {
            return Err(name_taken(&node.name, namesake));
        }
        if metadata.nodes.get(&node.id) != Some(&node) {
            self.propose(None, Command::Join(vec![node]), deadline).await?;
        }
        Ok(())
    }
}

pub(super) fn name_taken(name: &NodeName, holder: &NodeInfo) -> Problem {
    Problem::new(
        ErrorCode::Conflict,
        format!("a node named {name} is running at {}: choose another --name", holder.peer),
    )
}
