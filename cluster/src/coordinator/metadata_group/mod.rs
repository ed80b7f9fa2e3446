//! Runs this node's member of the Raft group that replicates the metadata.

pub(super) mod voters;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::error;

use super::disk::NodeFile;
use super::error::StartError;
use super::metadata::{MetadataMachine, Outcome, Proposal};
use super::rpc::{JOIN_TIMEOUT, PROBE_TIMEOUT};
use crate::replication::{
    DesiredMembership, Durability, Group, GroupOptions, Position, RedoLog, ReplicaKind, Replicator, Role,
    Tenant, TransferUrgency,
};
use crate::{Revision, StorageError};

const RESTART_DELAY: Duration = Duration::from_secs(1);
const TRANSFER_RETRY_DELAY: Duration = Duration::from_millis(25);

/// This node's member of the metadata group.
pub(crate) struct MetadataGroup {
    replicator: Replicator,
    log: RedoLog,
    machine: MetadataMachine,
    /// The group that was started last, which may have stopped since.
    group: RwLock<Option<Arc<Group>>>,
    is_retiring: AtomicBool,
    /// Restarts the group with this node as its only voter.
    restart_alone: Notify,
}

impl MetadataGroup {
    pub fn new(replicator: Replicator, log: RedoLog, machine: MetadataMachine) -> Self {
        Self {
            replicator,
            log,
            machine,
            group: RwLock::default(),
            is_retiring: AtomicBool::new(false),
            restart_alone: Notify::new(),
        }
    }

    /// The Raft group, once it has been started.
    pub fn raft(&self) -> Option<Arc<Group>> {
        self.group.read().clone()
    }

    /// The node's shared redo log.
    pub fn log(&self) -> &RedoLog {
        &self.log
    }

    /// Whether [`Self::retire`] has been called.
    pub fn is_retiring(&self) -> bool {
        self.is_retiring.load(Ordering::SeqCst)
    }

    /// Starts the member, and restarts it whenever it stops. Returns only if its log is damaged or
    /// unreadable.
    pub async fn run(&self, file: &NodeFile) -> StartError {
        let id = file.id.metadata_replica();
        let alone = DesiredMembership {
            members: [(id, ReplicaKind::Data)].into(),
            voters: [id].into(),
            ..DesiredMembership::default()
        };
        let mut forced_membership = None;
        let mut last_cause = String::new();
        loop {
            let first = self
                .machine
                .current()
                .nodes
                .values()
                .min_by_key(|node| node.name.clone())
                .map(|node| node.id);
            let options = GroupOptions {
                id,
                kind: ReplicaKind::Data,
                tenant: Tenant::Node,
                log: self.log.clone(),
                durability: Durability::Synced,
                machine: Arc::new(self.machine.clone()),
                initial_membership: (!file.founded_with.is_empty()).then(|| alone.clone()),
                forced_membership: forced_membership.take(),
                preferred: first == Some(file.id),
            };
            let cause = match self.replicator.start(options).await {
                Err(error @ (StorageError::Corrupt(_) | StorageError::Unsupported(_))) => {
                    return io::Error::from(error).into();
                }
                Err(error) => error.to_string(),
                Ok(group) => {
                    *self.group.write() = Some(group.clone());
                    let mut role = group.role();
                    let stopped = async {
                        role.wait_for(|role| matches!(role, Role::Stopped(_))).await.map(|role| role.clone())
                    };
                    let stopped = tokio::select! {
                        stopped = stopped => Some(stopped),
                        () = self.restart_alone.notified() => None,
                    };
                    group.stop().await;
                    let Some(stopped) = stopped else {
                        forced_membership = Some(DesiredMembership {
                            revision: self.machine.current().revision,
                            ..alone.clone()
                        });
                        continue;
                    };
                    if group.is_log_damaged() {
                        return StartError::Damaged(format!("{stopped:?}"));
                    }
                    format!("{stopped:?}")
                }
            };
            if self.is_retiring() {
                return std::future::pending().await;
            }
            if cause != last_cause {
                error!(
                    cause,
                    "this node's member of the metadata group has stopped, and will be started again"
                );
                last_cause = cause;
            }
            sleep(RESTART_DELAY).await;
        }
    }

    /// Commits a proposal, if this node leads. `None` means that it is not known to be committed.
    pub async fn commit(&self, proposal: &Proposal) -> Option<(Outcome, Revision)> {
        let group = self.raft()?;
        let Role::Leader(term) = *group.role().borrow() else { return None };
        let command = serde_json::to_vec(proposal).expect("a command suits JSON");
        let waiter = self.machine.replies().waiter();
        let index = timeout(JOIN_TIMEOUT, group.propose(term, command.into())).await.ok()?.ok()?;
        Some(waiter.take(index))
    }

    /// A revision that includes every committed change, if a majority confirms that this node leads.
    pub async fn current_revision(&self) -> Option<Revision> {
        self.raft()?.read_index().await.ok()?;
        Some(self.machine.current().revision)
    }

    /// Makes this node the metadata's only voter, unless the group has moved since its log ended at `last`.
    pub fn force_sole_voter(&self, last: Option<Position>) {
        if self.raft().is_some_and(|group| group.leader().is_none() && group.status().last == last) {
            self.restart_alone.notify_waiters();
        }
    }

    /// Transfers the leadership to another node, if this one has it, and declines it from now on.
    pub async fn retire(&self) {
        self.is_retiring.store(true, Ordering::SeqCst);
        let Some(group) = self.raft() else { return };
        group.retire();
        let began = Instant::now();
        while let Some(successor) = group.successors().first()
            && began.elapsed() < PROBE_TIMEOUT
        {
            if !group.transfer_leader(*successor, TransferUrgency::Urgent).await {
                sleep(TRANSFER_RETRY_DELAY).await;
                continue;
            }
            let mut role = group.role();
            let passed = role.wait_for(|role| matches!(role, Role::Follower(Some(_))));
            let _ = tokio::time::timeout(PROBE_TIMEOUT, passed).await;
            return;
        }
    }
}
