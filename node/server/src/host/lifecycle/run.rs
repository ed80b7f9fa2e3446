//! Starting a replica, and running it until it fails or its assignment ends.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tiergrid_cluster::StorageResult;
use tiergrid_cluster::coordinator::{Failure, ReplicaState};
use tiergrid_cluster::coverage::Branch;
use tiergrid_cluster::replication::{Durability, Group, GroupOptions};

use super::Lifecycle;
use crate::host::own_log;
use crate::host::registry::{Boot, Registration};
use crate::replica::{Assignment, DesiredState, Replica};

pub(super) enum RunOutcome {
    /// It ran until its desired state changed.
    AssignmentEnded,
    /// It was not started, because it may have lost state or its partition is halted. This is what to report.
    Suspended(Box<ReplicaState>),
}

impl Lifecycle {
    /// Opens the replica and runs it, unless it must not take part in its Raft group.
    pub(super) async fn run(&mut self, assignment: &Assignment) -> StorageResult<RunOutcome> {
        let partition = assignment.partition();
        let replica = assignment.replica();
        let volatile = assignment.space.settings.is_volatile();
        if volatile && self.registration.is_some() && self.lost_state.is_none() {
            self.lost_state = Some("it is volatile, and has stopped since it was filled");
        }
        let damaged = matches!(self.last_failure, Some((Failure::Damaged, _)));
        let blocks_replacement =
            (self.lost_state.is_some() || damaged) && assignment.must_make_room(&self.host.cluster.me().data);
        if !self.purged
            && (blocks_replacement || volatile && self.lost_state.is_some() && self.storage.is_none())
        {
            self.lost_state.get_or_insert("its files were damaged");
            self.purge().await?;
        }
        let generation = partition.generation;
        let suspended = |copy, reason: &str| {
            Branch::ReplicaSuspended.reach();
            Ok(RunOutcome::Suspended(Box::new(ReplicaState::Suspended {
                copy,
                generation,
                reason: reason.into(),
            })))
        };
        if let (true, Some(reason)) = (self.purged, self.lost_state) {
            return suspended(None, reason);
        }
        if self.descriptors.is_none() {
            self.descriptors = Some(self.host.descriptors.claim(assignment.descriptors()).await?);
        }
        let storage = match self.storage.take() {
            Some(storage) => storage,
            None => self.open(assignment).await?,
        };
        let storage = self.storage.insert(storage);
        let log = storage.log.clone();
        let contents = storage.contents.clone();
        let revive = replica.revived > storage.dir.revived();
        let reason = if partition.halted {
            Some("its partition has lost its quorum")
        } else {
            self.lost_state.filter(|_| !revive)
        };
        if let Some(reason) = reason {
            return suspended(
                self.host
                    .replicator
                    .last_position(self.id, self.files.tenant(), &log, contents.machine())
                    .await?,
                reason,
            );
        }

        let syncs = assignment.space.settings.syncs();
        let unsynced_in = (!syncs).then(Boot::current);
        if !revive {
            self.register(assignment, unsynced_in.clone()).await?;
        }
        let options = GroupOptions {
            id: self.id,
            kind: replica.kind,
            tenant: self.files.tenant(),
            log,
            durability: if syncs { Durability::Synced } else { Durability::Written },
            machine: contents.machine(),
            initial_membership: partition.initial_membership(replica),
            forced_membership: revive.then(|| partition.forced_membership(replica)),
            preferred: partition.primary == self.id,
        };
        let group = self.host.replicator.start(options).await?;
        // The revival is recorded before the replica can admit others, since repeating it would drop them from the
        // group.
        if revive && let Err(error) = self.record_revived(assignment, unsynced_in).await {
            group.stop().await;
            return Err(error.into());
        }
        let replica = Replica::start(
            self.host.node_context.clone(),
            assignment,
            self.desired.clone(),
            group.clone(),
            contents,
        );
        self.serve(assignment, replica, group).await.map(|()| RunOutcome::AssignmentEnded)
    }

    async fn serve(
        &mut self,
        assignment: &Assignment,
        replica: Arc<Replica>,
        group: Arc<Group>,
    ) -> StorageResult<()> {
        self.has_run = true;
        self.last_failure = None;
        self.host.running.write().insert(self.id, replica.clone());
        self.host.set_down_state(self.id, None);
        let continues = |wanted: &DesiredState| match wanted {
            DesiredState::Run(next) => assignment.is_continued_by(next),
            _ => false,
        };
        let own =
            self.storage.as_ref().and_then(|storage| Some((storage.log.clone(), storage.fence.clone()?)));
        let upkeep = async {
            let (log, fence) = own?;
            Some(tokio::select! {
                error = own_log::loss(&fence) => error,
                error = own_log::compact_while_running(log, &group, &self.files) => error,
            })
        };
        let started = Instant::now();
        let outcome = tokio::select! {
            error = replica.failure() => Err(error),
            Some(error) = upkeep => Err(error.into()),
            () = async { drop(self.desired.wait_for(|wanted| !continues(wanted)).await) } => Ok(()),
        };
        if outcome.is_ok() && matches!(*self.desired.borrow(), DesiredState::Release) {
            replica.retire().await;
        }
        self.host.mark_stopped(self.id);
        replica.stop().await;
        if assignment.space.is_central(assignment.replica()) && outcome.is_ok() {
            // Another node may be waiting for the directory. If it stays here, it is opened again under the epoch of
            // that time.
            self.close().await?;
        }
        outcome.map_err(|error| self.crash_loop.observe(error, started.elapsed(), replica.is_short_of_disk()))
    }

    async fn register(&mut self, assignment: &Assignment, unsynced_in: Option<Boot>) -> io::Result<()> {
        if self.registration.as_ref().is_some_and(|registration| registration.unsynced_in == unsynced_in) {
            return Ok(());
        }
        let data = &self.host.cluster.me().data;
        let path = assignment.path(data);
        let path = path.strip_prefix(data).unwrap_or(&path).to_owned();
        self.save_registration(Registration {
            id: self.id,
            space: assignment.space.id,
            path,
            since: assignment.revision,
            unsynced_in,
        })
        .await
    }

    async fn record_revived(&mut self, assignment: &Assignment, unsynced_in: Option<Boot>) -> io::Result<()> {
        let mut storage = self.storage.take().expect("the replica is open");
        let generation = assignment.replica().revived;
        self.storage =
            Some(self.blocking(move |_| storage.dir.record_revived(generation).map(|()| storage)).await?);
        self.register(assignment, unsynced_in).await?;
        self.lost_state = None;
        Ok(())
    }
}
