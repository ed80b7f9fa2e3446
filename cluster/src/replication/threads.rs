//! The threads that replication runs on.
//!
//! Raft groups and peer links run on a few single-threaded runtimes that never block, so that no disk can
//! delay a heartbeat. All blocking work goes to a [`Pool`].

use std::sync::Arc;

use tokio::runtime::Handle;

use super::{Platform, Pool, Tenant};

/// Where a node's replication work runs.
#[derive(Clone)]
pub struct Threads {
    platform: Arc<dyn Platform>,
    cores: usize,
    runtimes: Arc<[Handle]>,
    /// Applies committed commands.
    pub apply: Pool,
    /// Short reads that may reach the disk.
    pub read: Pool,
    /// Long work on files: flushes, checkpoints, opening and removing replicas.
    pub files: Pool,
}

impl Threads {
    /// Uses `runtimes`, which must be single-threaded and at least one, and sizes the pools for `cores`.
    pub fn new(platform: Arc<dyn Platform>, runtimes: Vec<Handle>, cores: usize) -> Self {
        assert!(!runtimes.is_empty());
        Self {
            runtimes: runtimes.into(),
            apply: platform.pool("grid-apply", cores.max(2)),
            read: platform.pool("grid-read", (cores * 4).min(64)),
            files: platform.pool("grid-files", 8),
            platform,
            cores,
        }
    }

    #[cfg(test)]
    pub(crate) fn on_this_runtime() -> Self {
        Self::new(super::Native::shared(), vec![Handle::current()], 1)
    }

    /// The same threads, for the work of a tenant.
    #[must_use]
    pub fn of(&self, tenant: Tenant) -> Self {
        Self {
            platform: self.platform.clone(),
            cores: self.cores,
            runtimes: self.runtimes.clone(),
            apply: self.apply.of(tenant),
            read: self.read.of(tenant),
            files: self.files.of(tenant),
        }
    }

    /// The machine that they run on.
    pub fn platform(&self) -> &Arc<dyn Platform> {
        &self.platform
    }

    /// How many cores the node may use.
    pub fn cores(&self) -> usize {
        self.cores
    }

    /// The runtimes, by [shard](Self::shard).
    pub fn runtimes(&self) -> &[Handle] {
        &self.runtimes
    }

    /// The index of the runtime that serves `key`.
    pub fn shard(&self, key: u64) -> usize {
        (key % self.runtimes.len() as u64) as usize
    }

    /// The runtime that serves `key`.
    pub fn runtime(&self, key: u64) -> &Handle {
        &self.runtimes[self.shard(key)]
    }
}
