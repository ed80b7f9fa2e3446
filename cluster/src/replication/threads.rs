//! The threads that replication runs on.
//!
//! Raft groups and peer links run on a few single-threaded runtimes that never block, so that no disk can
//! delay a heartbeat. All blocking work goes to a [`Pool`].

use std::io;
use std::sync::{Arc, OnceLock};

use tokio::runtime::{Builder, Handle, Runtime};

static WORKER_START: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();

/// Names what every worker thread of the process does first. Only the first call counts.
pub fn on_worker_start(prepare: impl Fn() + Send + Sync + 'static) {
    WORKER_START.get_or_init(|| Box::new(prepare));
}

/// Does that on this thread.
pub fn enter_worker() {
    WORKER_START.get().inspect(|prepare| prepare());
}

/// A bounded set of threads for one kind of blocking work. Callers bound what waits for it.
#[derive(Clone)]
pub struct Pool(Arc<PoolRuntime>);

struct PoolRuntime(Option<Runtime>);

impl Drop for PoolRuntime {
    fn drop(&mut self) {
        // The plain drop blocks, which is not allowed where the last handle may well be dropped.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl Pool {
    /// A pool that starts up to `threads` threads as they are needed.
    pub fn new(name: &str, threads: usize) -> io::Result<Self> {
        let runtime = Builder::new_current_thread()
            .max_blocking_threads(threads)
            .thread_name(name)
            .on_thread_start(enter_worker)
            .build()?;
        Ok(Self(Arc::new(PoolRuntime(Some(runtime)))))
    }

    /// Queues `work` at once and waits for its result. Dropping the future does not cancel it.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let pool = self.clone();
        let task = self.0.0.as_ref().expect("the runtime lives as long as the pool").spawn_blocking(work);
        async move {
            let _alive = pool;
            task.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
        }
    }
}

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
    pub fn new(runtimes: Vec<Handle>, cores: usize) -> io::Result<Self> {
        assert!(!runtimes.is_empty());
        Ok(Self {
            runtimes: runtimes.into(),
            apply: Pool::new("grid-apply", cores.max(2))?,
            read: Pool::new("grid-read", (cores * 4).min(64))?,
            files: Pool::new("grid-files", 8)?,
        })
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
