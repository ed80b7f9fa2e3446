//! Linearizable reads that trust no clock.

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
    /// Returns once a majority has confirmed, after this call, that this member leads, and the machine has
    /// everything that was committed before it. It trusts no clock. Concurrent calls share one round.
    pub async fn read_index(&self) -> Result<(), NotLeader> {
        self.quiescence.end();
        let (sender, confirmed) = oneshot::channel();
        self.read_index_requests.send(sender).await.map_err(|_| NotLeader)?;
        confirmed.await.unwrap_or(Err(NotLeader))
    }

    /// One round of [`Self::read_index`]. openraft sends the heartbeats, and waits until the machine has what was committed.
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
