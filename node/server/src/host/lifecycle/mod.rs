//! One replica on this node, from its first start until it is deleted or handed on.
//!
//! A replica that fails is closed and opened again from what is on the disk. One that may have lost state
//! never votes again: it stands aside until the coordinator replaces it, or starts a generation from its copy.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tiergrid_api::{ClusterEvent, ClusterEventKind};
use tiergrid_cluster::coordinator::{Failure, ReplicaState};
use tiergrid_cluster::replication::{Durability, Fence, Group, GroupOptions, Pool, RedoLog, Tenant, timing};
use tiergrid_cluster::{ReplicaId, SpaceId, version};
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until, timeout};
use tracing::{info, warn};

use super::registry::{Boot, Registration};
use super::replica_dir::{Marker, ReplicaDir};
use super::{Host, own_log};
use crate::descriptors::DescriptorClaim;
use crate::replica::{Assignment, Contents, DesiredState, Replica};

/// The cache of a replica that changes hands is emptied after this, so as not to slow a new owner on the same machine.
const HAND_OVER_TIME: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A damaged replica is normally replaced long before this. It tries again for the case that it cannot be.
const DAMAGE_RETRY_DELAY: Duration = Duration::from_secs(30);
/// A replica that starts and then fails so many times in a row, each within [`STEADY_RUN`], is given up as damaged.
const CRASH_LOOP_MAX: u32 = 10;
const STEADY_RUN: Duration = Duration::from_secs(60);

pub struct Lifecycle {
    host: Arc<Host>,
    id: ReplicaId,
    /// The node's pool for files, as a tenant for the replica's space.
    files: Pool,
    began: Instant,
    desired: watch::Receiver<DesiredState>,
    registration: Option<Registration>,
    storage: Option<Storage>,
    descriptors: Option<DescriptorClaim>,
    /// Why it must not vote again.
    lost: Option<&'static str>,
    /// Whether it has run in this process.
    has_run: bool,
    /// Whether its files are deleted.
    purged: bool,
    last_failure: Option<(Failure, String)>,
    quick_failures: u32,
}

struct Storage {
    contents: Contents,
    log: RedoLog,
    /// Present if the log is the replica's own.
    fence: Option<Arc<Fence>>,
    dir: ReplicaDir,
}

fn failure_of(error: &io::Error) -> Failure {
    match error.kind() {
        ErrorKind::ResourceBusy => Failure::Locked,
        ErrorKind::InvalidData => Failure::Damaged,
        _ => Failure::Other,
    }
}

/// Makes or takes the replica's directory. This blocks.
fn claim(host: &Host, assignment: &Assignment, create: bool) -> io::Result<ReplicaDir> {
    let me = host.cluster.me();
    let path = assignment.path(&me.data);
    host.roots.admit(&path)?;
    let marker = Marker {
        space: assignment.space.name.clone(),
        partition: assignment.partition_id,
        replica: assignment.id,
        owner: me.name.clone(),
        epoch: assignment.replica().epoch,
        revived: Default::default(),
        contested: false,
    };
    if create {
        ReplicaDir::create(&path, marker, assignment.supplants)
    } else {
        ReplicaDir::open(&path, marker, host.cluster.metadata().version)
    }
}

impl Lifecycle {
    pub fn new(
        host: Arc<Host>,
        id: ReplicaId,
        space: SpaceId,
        desired: watch::Receiver<DesiredState>,
        registration: Option<Registration>,
    ) -> Self {
        let unsynced_in = registration.as_ref().and_then(|registration| registration.unsynced_in.as_ref());
        let lost = unsynced_in
            .filter(|boot| **boot != Boot::current())
            .map(|_| "its host crashed while `storage.fsync` was off");
        let descriptors = match &*desired.borrow() {
            // A directory that changes hands may come from a dead node, to which it cannot go back.
            DesiredState::Run(assignment)
                if registration.is_some()
                    || assignment.stands_in_for_local()
                    || assignment.replica().epoch != Default::default() =>
            {
                Some(host.descriptors.force_claim(assignment.descriptors()))
            }
            _ => None,
        };
        Self {
            descriptors,
            files: host.threads().files.of(Tenant::Space(space)),
            host,
            id,
            began: Instant::now(),
            desired,
            registration,
            storage: None,
            lost,
            has_run: false,
            purged: false,
            last_failure: None,
            quick_failures: 0,
        }
    }

    pub async fn run_until_removed(mut self) {
        loop {
            let wanted = self.desired.borrow_and_update().clone();
            let ended = match &wanted {
                DesiredState::Run(assignment) => {
                    self.reconcile(assignment).await;
                    continue;
                }
                DesiredState::Stop => self.stop().await,
                DesiredState::Release => match self.wait_for_new_owner().await {
                    Ok(true) => self.release().await,
                    Ok(false) => continue,
                    Err(error) => Err(error),
                },
                DesiredState::Delete => self.delete().await,
            };
            if let Err(error) = ended {
                // It is still registered, so the next start tries again.
                warn!(replica = %self.id, %error, "a replica was not cleared away");
            }
            if self.host.remove_slot(self.id) {
                return;
            }
        }
    }

    /// Does what the assignment asks until that changes or it is time to try again.
    async fn reconcile(&mut self, assignment: &Assignment) {
        let space = &assignment.space.name;
        let partition = assignment.partition_id;
        let (state, retry) = match self.run(assignment).await {
            Ok(None) => return,
            Ok(Some(aside)) => (aside, Duration::MAX),
            Err(error) => {
                let failure = failure_of(&error);
                let reason = error.to_string();
                if self.last_failure.replace((failure, reason.clone())).is_none_or(|(_, last)| last != reason)
                {
                    match failure {
                        Failure::Locked => {
                            info!(%space, %partition, reason, "waiting for a replica's directory")
                        }
                        _ => {
                            let event = ClusterEvent::new(ClusterEventKind::ReplicaDown, &reason);
                            let cluster = &self.host.cluster;
                            cluster
                                .journal()
                                .record(event.on(&cluster.me().name).in_partition(space, partition));
                        }
                    }
                }
                let retry = match failure {
                    Failure::Locked => timing::poll_interval(self.began.elapsed()),
                    Failure::Damaged if assignment.partition().replicas.len() > 1 => DAMAGE_RETRY_DELAY,
                    Failure::Damaged | Failure::Other => RETRY_DELAY,
                };
                let failed = ReplicaState::Failed { failure, reason };
                // Closing may take for ever on a disk that hangs.
                self.host.set_down_state(self.id, Some(failed.clone()));
                let _ = self.close().await;
                (failed, retry)
            }
        };
        let damaged = matches!(state, ReplicaState::Failed { failure: Failure::Damaged, .. });
        self.host.set_down_state(self.id, Some(state));
        let data = &self.host.cluster.me().data;
        let changed = async {
            match damaged {
                true => drop(
                    self.desired
                        .wait_for(
                            |wanted| !matches!(wanted, DesiredState::Run(now) if !now.must_make_room(data)),
                        )
                        .await,
                ),
                false => drop(self.desired.changed().await),
            }
        };
        let _ = timeout(retry, changed).await;
    }

    /// Gives the state in which it stands aside, or nothing once it has run and been told to do otherwise.
    async fn run(&mut self, assignment: &Assignment) -> io::Result<Option<ReplicaState>> {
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

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Host) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let host = self.host.clone();
        self.files.run(move || work(&host)).await
    }

    async fn open(&self, assignment: &Assignment) -> io::Result<Storage> {
        let create = self.registration.is_none() && assignment.replica().epoch == Default::default();
        let claimed = assignment.clone();
        let mut dir = self.blocking(move |host| claim(host, &claimed, create)).await?;
        if let Some(until) = dir.contested_until() {
            let reason =
                "it waits until its last owner, which did not let go, can no longer serve".to_owned();
            self.host
                .set_down_state(self.id, Some(ReplicaState::Failed { failure: Failure::Locked, reason }));
            sleep_until(until.into()).await;
        }
        let assignment = assignment.clone();
        self.blocking(move |host| {
            dir.finish_take_over(host.cluster.metadata().version >= version::V2)?;
            let (log, fence) = match assignment.space.is_central(assignment.replica()) {
                true => own_log::open(&dir, create).map(|(log, fence)| (log, Some(fence)))?,
                false if assignment.space.settings.is_volatile() => (RedoLog::volatile(), None),
                false => (host.log.clone(), None),
            };
            if fence.is_none()
                && host.descriptors.is_scarce()
                && dir.path().starts_with(&host.cluster.me().data)
            {
                dir.unlock();
            }
            let contents = Contents::open(&host.node_context, &assignment, &dir.store(), create)?;
            Ok(Storage { contents, log, fence, dir })
        })
        .await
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

    async fn save(&mut self, registration: Registration) -> io::Result<()> {
        self.registration =
            Some(self.blocking(|host| host.registry.save(&registration).map(|()| registration)).await?);
        Ok(())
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

    /// Closes the store and the replica's own log, and only then gives up the directory's lock.
    async fn close(&mut self) -> io::Result<()> {
        let Some(Storage { contents, log, fence, dir }) = self.storage.take() else { return Ok(()) };
        let store = contents.data().map(|data| data.store().clone());
        let close = move |_: &Host| {
            if fence.is_none() {
                return contents.close(dir);
            }
            log.close();
            // The store may outlive a failed close, and keeps the lock for as long.
            let dir = Arc::new(dir);
            contents.close(dir.clone())?;
            dir.record_released()
        };
        let closed = self.blocking(close).await;
        let files = self.files.clone();
        let forget = async move { files.run(move || store.map(|store| store.forget_cached())).await };
        if matches!(*self.desired.borrow(), DesiredState::Release) {
            tokio::spawn(sleep(HAND_OVER_TIME).then(|()| forget));
        } else {
            forget.await;
        }
        closed
    }

    async fn stop(&mut self) -> io::Result<()> {
        self.close().await?;
        let unsynced = self.registration.clone().filter(|registration| registration.unsynced_in.is_some());
        if let Some(registration) = unsynced.filter(|_| self.has_run && self.lost.is_none()) {
            self.host.log.sync().await?;
            self.save(Registration { unsynced_in: None, ..registration }).await?;
        }
        Ok(())
    }

    /// Lets go of the directory, and says whether another node took it before the order changed. Until then the
    /// replica stays registered: if the others give it up instead, nobody else would delete it.
    async fn wait_for_new_owner(&mut self) -> io::Result<bool> {
        self.close().await?;
        let Some(registration) = &self.registration else { return Ok(true) };
        let path = self.host.cluster.me().data.join(&registration.path);
        let id = self.id;
        loop {
            let path = path.clone();
            if !self.blocking(move |host| ReplicaDir::is_owned_by(&path, id, &host.cluster.me().name)).await?
            {
                return Ok(true);
            }
            if let Ok(changed) = timeout(RETRY_DELAY, self.desired.changed()).await {
                return Ok(changed.is_err());
            }
        }
    }

    async fn release(&mut self) -> io::Result<()> {
        self.close().await?;
        self.registration = None;
        let id = self.id;
        self.blocking(move |host| host.registry.remove(id)).await
    }

    async fn purge(&mut self) -> io::Result<()> {
        let path = self.storage.as_ref().map(|storage| storage.dir.path().to_owned());
        let _ = self.close().await;
        let data = &self.host.cluster.me().data;
        if let Some(path) = path.or_else(|| Some(data.join(&self.registration.as_ref()?.path))) {
            let id = self.id;
            self.blocking(move |host| ReplicaDir::delete(&path, id, &host.cluster.me().name)).await?;
        }
        self.purged = true;
        self.host.log.erase(self.id).await
    }

    async fn delete(&mut self) -> io::Result<()> {
        // A replica that takes this one's place may hold the lock for a moment.
        if self.purge().await.is_err() {
            sleep(RETRY_DELAY).await;
            self.purge().await?;
        }
        self.release().await
    }
}
