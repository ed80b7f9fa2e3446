//! Noticing that a member has stopped making progress, though it runs and answers.

use std::fmt;
use std::time::Instant;

use parking_lot::Mutex;

use super::Group;
use crate::replication::timing;

/// What has made no progress for [`timing::STALL`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stall {
    /// A write of the member's redo log.
    Log,
    /// A change to its machine.
    Apply,
    /// It leads, and no majority stores its records.
    Commit,
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Log => "a write of its redo log does not end: check that disk or mount",
            Self::Apply => {
                "its store takes no writes: check its disk or mount, and the space's RocksDB options"
            }
            Self::Commit => "no majority stores its writes: check the backups' disks, and the links to them",
        })
    }
}

/// The leader's commit index, and since when it has not advanced although later records are waiting.
#[derive(Default)]
pub(super) struct CommitWait(Mutex<Option<(Option<u64>, Instant)>>);

impl Group {
    /// Called at each tick.
    pub(super) fn watch_commits(&self, leads: bool, now: Instant) {
        let waits_at = leads.then(|| {
            self.metrics(|metrics| {
                let committed = metrics.cluster_committed.map(|id| id.index);
                (metrics.last_log_index > committed).then_some(committed)
            })
        });
        let mut wait = self.commit_wait.0.lock();
        *wait = waits_at.flatten().map(|index| wait.filter(|(at, _)| *at == index).unwrap_or((index, now)));
    }

    /// What keeps this member from making progress, if anything does.
    pub fn stall(&self) -> Option<Stall> {
        let is_long = |since: Instant| since.elapsed() >= timing::STALL;
        if self.member.log.busy_for() >= timing::STALL {
            Some(Stall::Log)
        } else if self.member.applying_since.lock().is_some_and(is_long) {
            Some(Stall::Apply)
        } else {
            self.commit_wait.0.lock().is_some_and(|(_, since)| is_long(since)).then_some(Stall::Commit)
        }
    }

    /// Whether its own storage has stalled, so that another member would do better.
    pub fn is_stalled(&self) -> bool {
        matches!(self.stall(), Some(Stall::Log | Stall::Apply))
    }
}
