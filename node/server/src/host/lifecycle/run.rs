//! Starting a replica, and running it until it fails or its assignment ends.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Instant;

use tiergrid_cluster::coordinator::{Failure, ReplicaState};
use tiergrid_cluster::replication::{Durability, Group, GroupOptions};

use super::Lifecycle;
use super::failure::{CRASH_LOOP_MAX, STEADY_RUN, failure_of};
use crate::host::own_log;
use crate::host::registry::{Boot, Registration};
use crate::replica::{Assignment, DesiredState, Replica};

impl Lifecycle {
    /// Gives the state in which it stands aside, or nothing once it has run and been told to do otherwise.
    pub(super) async fn run(&mut self, assignment: &Assignment) -> io::Result<Option<ReplicaState>> {
        let partition = assignment.partition();
        let replica = assignment.replica();
        let volatile = assignment.space.settings.is_volatile();
        if volatile && self.registration.is_some() && self.lost.is_none() {
            self.lost = Some("it is volatile, and has stopped since it was filled");
        }
        let damaged = matches!(self.last_failure, Some((Failure::Damaged, _)));
        let in_the_way =
            (self.lost.is_some() || damaged) && assignment.must_make_room(&self.host.cluster.me().data);
        if !self.purged && (in_the_way || volatile && self.lost.is_some() && self.storage.is_none()) {
            self.lost.get_or_insert("its files were damaged");
            self.purge().await?;
        }
        let generation = partition.generation;
        let aside = |copy, reason: &str| {
            Ok(Some(ReplicaState::Suspended { copy, generation, reason: reason.into() }))
        };
        if let (true, Some(reason)) = (self.purged, self.lost) {
            return aside(None, reason);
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
            self.lost.filter(|_| !revive)
        };
        if let Some(reason) = reason {
            return aside(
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
        // The take-over is recorded before the replica can admit others, since repeating it would drop them.
        if revive && let Err(error) = self.record_revived(assignment, unsynced_in).await {
            group.stop().await;
            return Err(error);
        }
        let replica = Replica::start(
            self.host.node_context.clone(),
            assignment,
            self.desired.clone(),
            group.clone(),
            contents,
        );
        self.serve(assignment, replica, group).await.map(|()| None)
    }

    async fn serve(
        &mut self,
        assignment: &Assignment,
        replica: Arc<Replica>,
        group: Arc<Group>,
    ) -> io::Result<()> {
        (self.has_run, self.last_failure) = (true, None);
        self.host.running.write().insert(self.id, replica.clone());
        self.host.set_down_state(self.id, None);
        let goes_on = |wanted: &DesiredState| matches!(wanted, DesiredState::Run(now) if assignment.is_continued_by(now));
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
            Some(error) = upkeep => Err(error),
            () = async { drop(self.desired.wait_for(|wanted| !goes_on(wanted)).await) } => Ok(()),
        };
        if outcome.is_ok() && matches!(*self.desired.borrow(), DesiredState::Release) {
            replica.retire().await;
        }
        self.host.mark_stopped(self.id);
        replica.stop().await;
        if assignment.space.is_central(assignment.replica()) && outcome.is_ok() {
            // The directory may be wanted elsewhere, and is only taken again under the epoch then in force.
            self.close().await?;
        }
        outcome.map_err(|error| self.detect_crash_loop(error, started, replica.is_short_of_disk()))
    }

    /// One that opens, and always fails soon after, would otherwise never be out for long enough to be rebuilt.
    fn detect_crash_loop(&mut self, error: io::Error, started: Instant, is_short_of_disk: bool) -> io::Error {
        let is_quick_failure =
            started.elapsed() < STEADY_RUN && failure_of(&error) == Failure::Other && !is_short_of_disk;
        self.quick_failures = if is_quick_failure { self.quick_failures + 1 } else { 0 };
        if self.quick_failures < CRASH_LOOP_MAX {
            return error;
        }
        io::Error::new(ErrorKind::InvalidData, format!("it fails after every start: {error}"))
    }

    async fn register(&mut self, assignment: &Assignment, unsynced_in: Option<Boot>) -> io::Result<()> {
        if self.registration.as_ref().is_some_and(|registration| registration.unsynced_in == unsynced_in) {
            return Ok(());
        }
        let data = &self.host.cluster.me().data;
        let path = assignment.path(data);
        let path = path.strip_prefix(data).unwrap_or(&path).to_owned();
        self.save(Registration {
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
        self.lost = None;
        Ok(())
    }
}
