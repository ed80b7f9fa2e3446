//! The threads that replication runs on.
//!
//! Raft groups and peer links run on a few single-threaded runtimes that never block, so that no disk can
//! delay a heartbeat. All blocking work goes to a [`Pool`].

use std::sync::Arc;

use tokio::runtime::Handle;

use super::{Pool, Tenant};

/// Where a node's replication work runs.
#[derive(Clone)]
pub struct Threads {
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
    pub fn new(runtimes: Vec<Handle>, cores: usize) -> Self {
        assert!(!runtimes.is_empty());
        Self {
            runtimes: runtimes.into(),
            apply: Pool::new("grid-apply", cores.max(2)),
            read: Pool::new("grid-read", (cores * 4).min(64)),
            files: Pool::new("grid-files", 8),
        }
    }

    /// The same threads, for the work of a tenant.
    #[must_use]
    pub fn of(&self, tenant: Tenant) -> Self {
        Self {
            runtimes: self.runtimes.clone(),
            apply: self.apply.of(tenant),
            read: self.read.of(tenant),
            files: self.files.of(tenant),
        }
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
