//! Comparing a partition's replicas.
//!
//! The primary commits a verify command. Each replica takes a snapshot at that command and goes on applying, so the
//! digests are of one log position however busy the partition is.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tiergrid_cluster::coordinator::Phase;
use tiergrid_cluster::replication::ReplicaKind;
use tiergrid_cluster::{LogIndex, NodeId};
use tiergrid_store::{Operation, WriteReply};
use tokio::time::{Instant, sleep};

use super::digest::Digest;
use super::{Replica, ReplicaCall, ReplicaError, ReplicaReply};

const POLL_INTERVAL: Duration = Duration::from_millis(5);

impl Replica {
    /// The digest of each replica that has data and a vote; `None` for one that gave none.
    pub(super) async fn verify(
        self: &Arc<Self>,
        deadline: Instant,
    ) -> Result<Vec<(NodeId, Option<Digest>)>, ReplicaError> {
        let WriteReply::DigestSnapshot(index) = self.write(Operation::Verify.into(), deadline).await? else {
            return Err(ReplicaError::OutcomeUnknown);
        };
        let assignment = self.assignment();
        let call = &ReplicaCall::Digest(LogIndex(index));
        let copies = assignment
            .partition()
            .in_phase(Phase::Voting)
            .filter(|replica| replica.kind == ReplicaKind::Data);
        let digests = copies.map(async |copy| match self.ask(copy.id, call, deadline).await {
            Ok(ReplicaReply::Digest(digest)) => (copy.node, Some(digest)),
            _ => (copy.node, None),
        });
        Ok(join_all(digests).await)
    }

    /// The deadline bounds the wait for the command, not the reading of the contents.
    pub(super) async fn digest(&self, index: LogIndex, deadline: Instant) -> Result<Digest, ReplicaError> {
        while self.group.applied() < Some(index) && Instant::now() < deadline {
            sleep(POLL_INTERVAL).await;
        }
        let machine = self.contents.data().cloned().ok_or(ReplicaError::Redirect(None))?;
        let snapshot = machine.digest_snapshots().get(index).ok_or(ReplicaError::Redirect(None))?;
        let read = move || {
            snapshot.digest(|| !machine.is_closing()).inspect(|_| machine.digest_snapshots().remove(index))
        };
        let digest = self.reader.pools.digests.run(read).await;
        digest.map_err(|error| self.reader.fail(error))?.map(Digest).ok_or(ReplicaError::Redirect(None))
    }
}
