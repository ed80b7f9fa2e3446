//! The ways in which a replica ends on this node: stopped with the node, released to another node, or deleted.

use std::io;

use tokio::time::{sleep, timeout};

use super::{Lifecycle, RETRY_DELAY};
use crate::host::registry::Registration;
use crate::host::replica_dir::ReplicaDir;

impl Lifecycle {
    /// Closes the replica. If it ran without fsync, its log is synced, so that a reboot does not count as a loss.
    pub(super) async fn stop(&mut self) -> io::Result<()> {
        self.close().await?;
        let unsynced = self.registration.clone().filter(|registration| registration.unsynced_in.is_some());
        if let Some(registration) = unsynced.filter(|_| self.has_run && self.lost_state.is_none()) {
            self.host.log.sync().await?;
            self.save_registration(Registration { unsynced_in: None, ..registration }).await?;
        }
        Ok(())
    }

    /// Closes the directory, and says whether another node took it before the desired state changed. Until then the
    /// replica stays registered: if the cluster gives it up instead, no other node would delete it.
    pub(super) async fn wait_for_new_owner(&mut self) -> io::Result<bool> {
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

    /// Forgets the replica, and leaves its files.
    pub(super) async fn release(&mut self) -> io::Result<()> {
        self.close().await?;
        self.registration = None;
        let id = self.id;
        self.blocking(move |host| host.registry.remove(id)).await
    }

    /// Deletes the replica's directory and log, and keeps its registration.
    pub(super) async fn purge(&mut self) -> io::Result<()> {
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

    pub(super) async fn delete(&mut self) -> io::Result<()> {
        // A replica that takes this one's place may hold the lock for a moment.
        if self.purge().await.is_err() {
            sleep(RETRY_DELAY).await;
            self.purge().await?;
        }
        self.release().await
    }
}
