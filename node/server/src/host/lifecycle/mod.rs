//! One replica on this node, from its first start until it is deleted or released to another node.
//!
//! A replica that fails is closed, and opened again from what is on the disk.
//!
//! Invariants:
//! - A replica is registered before it first votes, so a missing directory is never taken for a new replica.
//! - One that may have lost state never votes again. It is suspended until the coordinator replaces it, or revives the
//!   partition from its copy.
//! - The registration is removed last, so the next start finishes a deletion that was interrupted.

mod failure;
mod removal;
mod run;
mod storage;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tiergrid_api::{ClusterEvent, ClusterEventKind};
use tiergrid_cluster::coordinator::{Failure, ReplicaState};
use tiergrid_cluster::coverage::Branch;
use tiergrid_cluster::replication::{Pool, Tenant, timing};
use tiergrid_cluster::{ReplicaId, SpaceId};
use tokio::sync::watch;
use tokio::time::timeout;
use tracing::{info, warn};

use self::failure::{CrashLoopDetector, failure_of};
use self::run::RunOutcome;
use self::storage::Storage;
use super::Host;
use super::registry::{Boot, Registration};
use crate::descriptors::DescriptorClaim;
use crate::replica::{Assignment, DesiredState};

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A damaged replica is normally replaced long before this. It tries again for the case that it cannot be.
const DAMAGE_RETRY_DELAY: Duration = Duration::from_secs(30);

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
    /// Why it may have lost state, and so must not vote again.
    lost_state: Option<&'static str>,
    /// Whether it has run in this process.
    has_run: bool,
    /// Whether its files are deleted.
    purged: bool,
    last_failure: Option<(Failure, String)>,
    crash_loop: CrashLoopDetector,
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
        let lost_state = unsynced_in
            .filter(|boot| **boot != Boot::current())
            .map(|_| "its host crashed while `storage.fsync` was off");
        let descriptors = match &*desired.borrow() {
            // These replicas get descriptors even beyond the budget. A directory that is taken over may come from a
            // dead node, and cannot go back.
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
            lost_state,
            has_run: false,
            purged: false,
            last_failure: None,
            crash_loop: CrashLoopDetector::default(),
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

    /// Runs the replica. If it fails or is suspended, reports that, and waits for a new desired state or for the time
    /// to retry.
    async fn reconcile(&mut self, assignment: &Assignment) {
        let (state, retry) = match self.run(assignment).await {
            Ok(RunOutcome::AssignmentEnded) => return,
            Ok(RunOutcome::Suspended(state)) => (*state, Duration::MAX),
            Err(error) => {
                Branch::ReplicaFailed.reach();
                let failure = failure_of(&error);
                let reason = error.to_string();
                self.record_failure(assignment, failure, &reason);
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
            if damaged {
                // Other changes of the space are no reason to open damaged files again.
                let must_act = |wanted: &DesiredState| match wanted {
                    DesiredState::Run(assignment) => assignment.must_make_room(data),
                    _ => true,
                };
                drop(self.desired.wait_for(must_act).await);
            } else {
                drop(self.desired.changed().await);
            }
        };
        let _ = timeout(retry, changed).await;
    }

    /// Logs a failure, unless it repeats the last one.
    fn record_failure(&mut self, assignment: &Assignment, failure: Failure, reason: &str) {
        if self.last_failure.replace((failure, reason.to_owned())).is_some_and(|(_, last)| last == reason) {
            return;
        }
        let space = &assignment.space.name;
        let partition = assignment.partition_id;
        if failure == Failure::Locked {
            info!(%space, %partition, reason, "waiting for a replica's directory");
        } else {
            let cluster = &self.host.cluster;
            let event = ClusterEvent::new(ClusterEventKind::ReplicaDown, reason);
            cluster.journal().record(event.on(&cluster.me().name).in_partition(space, partition));
        }
    }

    /// Runs blocking work on the pool for files.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Host) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let host = self.host.clone();
        self.files.run(move || work(&host)).await
    }

    async fn save_registration(&mut self, registration: Registration) -> io::Result<()> {
        self.registration =
            Some(self.blocking(|host| host.registry.save(&registration).map(|()| registration)).await?);
        Ok(())
    }
}
