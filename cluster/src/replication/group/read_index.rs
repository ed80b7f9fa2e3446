//! Linearizable reads that trust no clock: Raft's ReadIndex.
//!
//! Invariant: a caller is served only by a round that began after its call, and a round succeeds only when a
//! majority has really acknowledged a message sent after it began. openraft's word is not enough for that, because
//! on a slow link it is told of replies early (`raft/heartbeat.rs`).

use std::sync::Weak;
use std::time::Instant;

use openraft::ReadPolicy;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::{Group, NotLeader};
use crate::replication::record::Vote;
use crate::replication::timing;

pub(super) const READ_INDEX_QUEUE_MAX: usize = 4096;

impl Group {
    /// Returns once a majority has confirmed, after this call, that this member leads, and the state machine has
    /// applied everything committed before the call. Concurrent calls share one round of heartbeats.
    pub async fn read_index(&self) -> Result<(), NotLeader> {
        self.quiescence.end();
        let (sender, confirmed) = oneshot::channel();
        self.read_index_requests.send(sender).await.map_err(|_| NotLeader)?;
        confirmed.await.unwrap_or(Err(NotLeader))
    }

    /// One round. openraft sends the heartbeats, and waits until the committed records are applied.
    async fn read_index_round(&self) -> Option<()> {
        let asked = Instant::now();
        // The metrics may be a moment behind an election, in which case the caller tries again.
        let (leader, _) = self.metrics(|metrics| self.leadership(metrics))?;
        self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.ok()?;
        let is_confirmed = || {
            let acknowledged = self.metrics(|metrics| self.acknowledged(leader, metrics, Instant::now()));
            acknowledged >= Some(asked)
        };
        self.member.acknowledgements.until(is_confirmed).await;
        self.member.log.confirm_owned().await.ok()?;
        (self.member.log.vote() == Some(Vote { leader, elected: true })).then_some(())
    }
}

/// Runs one round at a time, each for all the callers that were waiting when it began.
pub(super) async fn serve_read_index(
    group: Weak<Group>,
    mut queue: mpsc::Receiver<oneshot::Sender<Result<(), NotLeader>>>,
) {
    let mut round = Vec::new();
    while queue.recv_many(&mut round, READ_INDEX_QUEUE_MAX).await > 0 {
        let Some(group) = group.upgrade() else { return };
        let outcome =
            timeout(2 * timing::LEASE, group.read_index_round()).await.ok().flatten().ok_or(NotLeader);
        for waiter in round.drain(..) {
            let _ = waiter.send(outcome);
        }
    }
}
