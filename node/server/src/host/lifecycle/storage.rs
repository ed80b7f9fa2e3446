//! Opening and closing a replica's directory, redo log and contents.
//!
//! The directory is locked before anything in it is opened, and stays locked until all of that is closed.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tiergrid_cluster::coordinator::{Failure, ReplicaState};
use tiergrid_cluster::coverage::Branch;
use tiergrid_cluster::replication::{Fence, RedoLog};
use tiergrid_cluster::version;
use tokio::time::{sleep, sleep_until};

use super::Lifecycle;
use crate::host::replica_dir::{Marker, ReplicaDir};
use crate::host::{Host, own_log};
use crate::replica::{Assignment, Contents, DesiredState};

/// A released replica's cache is emptied only after this, so as not to slow a new owner on the same machine.
const HAND_OVER_TIME: Duration = Duration::from_millis(500);

/// A replica's open files.
pub(super) struct Storage {
    pub contents: Contents,
    pub log: RedoLog,
    /// Present if the log is the replica's own.
    pub fence: Option<Arc<Fence>>,
    pub dir: ReplicaDir,
}

/// Makes or takes the replica's directory. This blocks.
fn claim_dir(host: &Host, assignment: &Assignment, create: bool) -> io::Result<ReplicaDir> {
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
    pub(super) async fn open(&self, assignment: &Assignment) -> io::Result<Storage> {
        let create = self.registration.is_none() && assignment.replica().epoch == Default::default();
        let claimed = assignment.clone();
        let mut dir = self.blocking(move |host| claim_dir(host, &claimed, create)).await?;
        if let Some(until) = dir.contested_until() {
            Branch::TakeOverContested.reach();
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
                true => {
                    let (log, fence) = own_log::open(host.threads().platform(), &dir, create)?;
                    host.threads().runtime(assignment.id.get()).spawn(log.renew_fence());
                    (log, Some(fence))
                }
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

    /// Closes the store and the replica's own log, and only then gives up the directory's lock.
    pub(super) async fn close(&mut self) -> io::Result<()> {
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
}
