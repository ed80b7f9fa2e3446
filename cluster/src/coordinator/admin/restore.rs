//! Keeps clients away from a space until its restore is complete.
//!
//! A space is created for one restore, which the metadata names until it has finished. A later restore never
//! continues in that space: it drops it and creates another. So late writes of the earlier restore cannot
//! reach the new space.

use std::sync::Arc;

use tiergrid_api::{Backups, ErrorCode, Problem, RestoreName, SpaceName, SpaceSettings};
use tokio::time::{Instant, sleep};

use super::POLL_INTERVAL;
use super::spaces::check_node_count;
use crate::coordinator::metadata::{Command, Metadata, RequestId, Space};
use crate::coordinator::{Cluster, conflict};
use crate::version;

impl Cluster {
    /// Creates a space that only `restore` can use, in place of one that another restore has left unfinished.
    pub async fn begin_restore(
        &self,
        id: RequestId,
        name: &SpaceName,
        restore: &RestoreName,
        settings: &SpaceSettings,
        deadline: Instant,
    ) -> Result<(), Problem> {
        self.require_version(version::V2, "a guarded restore", deadline).await?;
        let is_own = |space: &Arc<Space>| space.restoring.as_ref() == Some(restore);
        let decide = async |mut metadata: Arc<Metadata>| {
            let mut has_dropped = false;
            while let Some(space) = metadata.spaces.get(name) {
                if space.restoring.is_none() {
                    return Err(conflict(format!(
                        "space `{name}` exists: drop it, or restore under another name"
                    )));
                } else if is_own(space) {
                    return Err(conflict(format!(
                        "restore `{restore}` has begun already: go on with it, or begin one with another name"
                    )));
                }
                let backups =
                    settings.backups.unwrap_or(Backups::default_for(metadata.active_nodes().count()));
                settings.check(backups).and_then(|()| check_node_count(&metadata, backups))?;
                self.submit(RequestId::random(), Command::AbandonRestore(space.id), deadline).await?;
                metadata = self.metadata();
                has_dropped = true;
            }
            // The nodes take a moment to empty the directories that the dropped space had.
            let may_retry = || has_dropped && settings.storage.paths.is_some();
            loop {
                match self.new_space(metadata.clone(), name, settings, Some(restore.clone())).await {
                    Err(problem)
                        if problem.code == ErrorCode::Conflict
                            && may_retry()
                            && Instant::now() < deadline => {}
                    decided => return decided,
                }
                sleep(POLL_INTERVAL).await;
            }
        };
        self.change(id, deadline, decide).await?;
        self.await_leaders(name, deadline).await
    }

    /// Opens the space of `restore` to clients.
    pub async fn finish_restore(
        &self,
        id: RequestId,
        name: &SpaceName,
        restore: &RestoreName,
        deadline: Instant,
    ) -> Result<(), Problem> {
        let decide = async |metadata: Arc<Metadata>| {
            let space = metadata.space(name)?;
            space.check_access(Some(restore)).map(|()| Command::FinishRestore(space.id))
        };
        self.change(id, deadline, decide).await.map(drop)
    }
}
