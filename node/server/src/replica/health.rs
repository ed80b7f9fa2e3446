//! How a running replica is doing: its state for the coordinator, its readiness, its findings, and its failure.

use std::io;
use std::time::Duration;

use tiergrid_api::planted::planted;
use tiergrid_api::{Cause, ErrorCode, Finding, Severity};
use tiergrid_cluster::StorageError;
use tiergrid_cluster::coordinator::{Phase, ReplicaState};
use tiergrid_cluster::replication::{ReplicaKind, Role, Stall, timing};
use tokio::time::sleep;

use super::Replica;

/// After a start, a replica that finds no primary for this long stops waiting for one.
const START_GRACE: Duration = Duration::from_secs(5);

const STALLED_LOG_BYTES_MAX: u64 = 1 << 30;

impl Replica {
    /// Whether a disk that it writes to is nearly full.
    pub fn is_short_of_disk(&self) -> bool {
        let own = self.contents.data().and_then(|data| data.store().shortage());
        let shortage = own.or_else(|| self.node_context.engine.disks().data_dir_shortage());
        shortage.is_some_and(|problem| problem.code == ErrorCode::DiskFull)
    }

    /// Whether it has applied the log that it had at its start, or has given up waiting for a primary to commit that.
    pub(super) fn has_replayed_log(&self) -> bool {
        self.group.applied() >= self.log_end_at_start
            || self.started.elapsed() > START_GRACE && self.leader().is_none()
    }

    /// Why it keeps its node from being ready. A new replica that the node does not need gets some time first.
    pub fn unready_reason(&self, needed_for_readiness: bool) -> Option<&'static str> {
        if !needed_for_readiness && self.started.elapsed() < START_GRACE {
            return None;
        }
        match self.leader() {
            None => Some("it is in touch with no primary"),
            Some(_) if self.group.stall().is_some() => Some("its writes have stalled"),
            Some(leader) if leader == self.id() && !self.is_serving() => Some("it is becoming the primary"),
            Some(_) => (!self.has_replayed_log()).then_some("it is catching up"),
        }
    }

    pub fn state(&self) -> ReplicaState {
        let assignment = self.assignment();
        let status = self.group.status();
        let partition = assignment.partition();
        let leads = status.leader == Some(self.id());
        ReplicaState::Running {
            serving: leads && self.is_serving(),
            entries: self.contents.data().map_or(0, |data| data.store().entries()),
            settled: (leads && self.group.has_membership(&partition.desired_membership()))
                .then_some(partition.revision),
            epoch: assignment.replica().epoch,
            status,
        }
    }

    /// What is wrong with it at this moment.
    pub fn findings(&self) -> Vec<Finding> {
        let assignment = self.assignment();
        let me = self.journal.node_name();
        let leader = self.leader();
        let leads = leader == Some(self.id());
        let severity = if leads { Severity::Unavailable } else { Severity::Degraded };
        let mut found = Vec::new();
        let stall = self.group.stall().filter(|_| leads || self.group.is_stalled());
        if let Some(stall) = stall {
            found.push(Finding::new(
                severity,
                Cause::Stalled,
                format!("the replica on {me} has stalled: {stall}"),
            ));
        } else if assignment.replica().phase == Phase::Voting
            && (leader.is_none() || leads && !self.is_serving())
        {
            let detail = format!("the replica on {me} is in touch with no primary that serves");
            found.push(Finding::new(Severity::Unavailable, Cause::NoPrimary, detail));
        }
        if let Some(data) = self.contents.data().filter(|_| leads) {
            let own = data.store().shortage().map(|problem| (problem, "the primary"));
            let shortage = own.or_else(|| Some((self.group.follower_shortage()?, "a backup of the primary")));
            found.extend(shortage.map(|(problem, whose)| {
                let cause = if problem.code == ErrorCode::DiskFull { Cause::DiskFull } else { Cause::Memory };
                let detail = format!("{whose} on {me} refuses writes that add data: {}", problem.detail);
                Finding::new(Severity::Unavailable, cause, detail)
            }));
            found.extend(self.group.failing_snapshots().into_iter().filter_map(|(follower, cause)| {
                let detail = format!(
                    "checkpoints from {me} to {} keep failing: {cause}",
                    self.journal.node_of(follower)?
                );
                Some(Finding::new(Severity::Degraded, Cause::Checkpoint, detail))
            }));
        }
        let place =
            |finding: Finding| finding.on(me).in_partition(&assignment.space.name, assignment.partition_id);
        found.into_iter().map(place).collect()
    }

    /// Waits until the replica cannot go on, and says why.
    pub async fn failure(&self) -> StorageError {
        let mut role = self.group.role();
        let mut read_failure = self.reader.failure();
        let stopped = async {
            let cause = match role.wait_for(|role| matches!(role, Role::Stopped(_))).await.as_deref() {
                Ok(Role::Stopped(cause)) => cause.clone(),
                _ => String::new(),
            };
            let damaged =
                self.contents.data().is_some_and(|data| data.is_damaged()) || self.group.is_log_damaged();
            if damaged { StorageError::Corrupt(cause) } else { StorageError::Io(io::Error::other(cause)) }
        };
        // Damage that a checkpoint or a flush finds does not stop the group. The replica fails only once there is
        // another copy: the last copy serves what it still can.
        let damaged = async {
            let data = self.contents.data().filter(|_| !planted("ignore-checkpoint-damage"))?;
            let cause = data.damage().await;
            while !self.has_other_copy() {
                sleep(timing::MAINTENANCE_INTERVAL).await;
            }
            Some(StorageError::Corrupt(cause))
        };
        tokio::select! {
            () = self.harmful_stall() => {
                StorageError::Io(io::Error::new(io::ErrorKind::TimedOut, Stall::Apply.to_string()))
            }
            Some(failure) = damaged => failure,
            failure = stopped => failure,
            Some(failure) = async { read_failure.wait_for(Option::is_some).await.ok()?.clone() } => failure,
        }
    }

    /// Returns when a stalled replica has to stop. One that stores its log but applies none still counts towards a
    /// majority, so it runs until its log threatens the disk that all spaces share.
    async fn harmful_stall(&self) {
        let is_harmful = || {
            self.group.status().log_bytes > STALLED_LOG_BYTES_MAX
                || self.node_context.engine.disks().data_dir_shortage().is_some()
        };
        while !(self.group.stall() == Some(Stall::Apply) && self.has_other_copy() && is_harmful()) {
            sleep(timing::until_next(timing::STALL)).await;
        }
    }

    fn has_other_copy(&self) -> bool {
        let assignment = self.assignment.read();
        let mut voters = assignment.partition().in_phase(Phase::Voting);
        voters.any(|other| other.id != self.id() && other.kind == ReplicaKind::Data)
    }
}
