//! Passing the lead to another replica.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tiergrid_api::Consistency;
use tiergrid_cluster::ReplicaId;
use tiergrid_cluster::replication::{Role, TransferUrgency, timing};
use tiergrid_store::Read;
use tokio::time::sleep;

use super::journal::HandOverReason;
use super::{Replica, ReplicaCall, ReplicaError};

/// How long a replica that is about to stop tries to hand over.
const RETIREMENT_MAX: Duration = Duration::from_secs(3);

impl Replica {
    /// Starts a hand-over, and says whether it did.
    pub(super) async fn hand_over(&self, to: ReplicaId, reason: HandOverReason) -> bool {
        let urgency = match reason {
            HandOverReason::Preferred | HandOverReason::Leaving => TransferUrgency::Planned,
            HandOverReason::Stopping | HandOverReason::Stalled | HandOverReason::Witness => {
                TransferUrgency::Urgent
            }
        };
        let has_begun = self.group.transfer_leader(to, urgency).await;
        if has_begun {
            self.journal.record_hand_over(to, reason);
        }
        has_begun
    }

    /// Hands over, if it is the primary and another can be, and asks not to be made the primary again.
    pub async fn retire(&self) {
        self.retiring.store(true, Ordering::Relaxed);
        self.group.retire();
        let began = Instant::now();
        let mut role = self.group.role();
        if !matches!(*role.borrow(), Role::Leader(_)) {
            return;
        }
        while matches!(*role.borrow_and_update(), Role::Leader(_)) && began.elapsed() < RETIREMENT_MAX {
            let followers = self.group.followers();
            if !followers.iter().any(|follower| {
                follower.voter && follower.responsive && !follower.retiring && follower.has_data()
            }) {
                return;
            }
            match self.successor() {
                Some(successor) if self.hand_over(successor, HandOverReason::Stopping).await => {
                    let passed =
                        role.wait_for(|role| matches!(role, Role::Follower(Some(_)) | Role::Stopped(_)));
                    let _ = tokio::time::timeout(timing::LEASE, passed).await;
                }
                _ => sleep(Duration::from_millis(10)).await,
            }
        }
        // Wait until the successor has committed what this replica proposed, and other nodes have heard of the change.
        // Stopping at once would leave those writes, and any still forwarded here, with an unknown outcome.
        let end = began + RETIREMENT_MAX;
        loop {
            sleep(timing::HEARTBEAT).await;
            let is_drained = self.pending_writes.is_empty();
            if Instant::now() >= end || is_drained && !self.is_successor_taking_over(end).await {
                break;
            }
        }
    }

    /// A new leader first commits records of its own, which takes as long as its disks do.
    async fn is_successor_taking_over(&self, deadline: Instant) -> bool {
        let Some(leader) = self.leader() else { return true };
        let answer =
            self.ask(leader, &ReplicaCall::Read(Read::Types, Consistency::Lease), deadline.into()).await;
        matches!(answer, Err(ReplicaError::Redirect(Some(_))))
    }

    /// The replica to hand over to now: the preferred one if it can lead, or else the lowest id.
    pub(super) fn successor(&self) -> Option<ReplicaId> {
        let assignment = self.assignment();
        let partition = assignment.partition();
        let mut able = self.group.successors();
        able.retain(|id| partition.desired_membership().voters.contains(id));
        able.into_iter().min_by_key(|id| (*id != partition.primary, *id))
    }
}
