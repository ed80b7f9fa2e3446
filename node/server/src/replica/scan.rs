//! Running queries on a node's scan threads.
//!
//! A query runs in short steps. Its first is queued at once, and most queries need no other. Later steps take
//! turns, so that long queries share the threads and only a few of their steps are ever ahead of a short one.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tiergrid_api::{ClusterEventKind, ErrorCode, Problem};
use tiergrid_store::{Query, ReadReply, Scan, Store, StoreError};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::ReplicaError;
use super::reader::StoreReader;

/// The most queries that a node has in progress beyond their first step, counting each partition's part.
const LONG_SCANS_MAX: usize = 512;
/// A step that takes longer is waiting for its disk, and gives up its turn.
const TURN_MAX: Duration = Duration::from_millis(100);

/// Runs the queries of all replicas of a node.
pub(super) struct Scanner {
    /// Backpressure: a query that needs a second step takes a permit, or is refused.
    admitted: Semaphore,
    /// One permit a thread, held for one step.
    stepping: Semaphore,
    /// A query that takes this long is recorded in the journal.
    slow_query: Duration,
}

/// Runs on a scan thread. A finished scan is dropped here, since releasing its snapshot may block.
fn step(mut scan: Scan) -> Result<ControlFlow<ReadReply, Scan>, StoreError> {
    Ok(scan.step()?.map_or(Continue(scan), Break))
}

impl Scanner {
    pub fn new(threads: usize, slow_query: Duration) -> Self {
        Self { admitted: Semaphore::new(LONG_SCANS_MAX), stepping: Semaphore::new(threads), slow_query }
    }

    pub async fn run(
        &self,
        reader: &StoreReader,
        store: &Arc<Store>,
        query: Arc<Query>,
    ) -> Result<ReadReply, ReplicaError> {
        let began = Instant::now();
        let reply = self.scan_in_steps(reader, store, query).await;
        if began.elapsed() >= self.slow_query {
            // The condition is left out, since it holds users' values.
            let detail = format!(
                "a query took {} ms: see whether an index would serve it",
                began.elapsed().as_millis()
            );
            reader.journal.record_throttled(ClusterEventKind::SlowQuery, detail);
        }
        reply
    }

    async fn scan_in_steps(
        &self,
        reader: &StoreReader,
        store: &Arc<Store>,
        query: Arc<Query>,
    ) -> Result<ReadReply, ReplicaError> {
        let pool = &reader.pools.scans;
        let store = store.clone();
        let failed = |error| {
            if matches!(error, StoreError::Closed) {
                ReplicaError::Redirect(None)
            } else {
                reader.fail(error)
            }
        };
        let mut progress = reader.run(pool, move || step(store.scan(query)?)).await?.map_err(failed)?;
        let overloaded = |_| {
            ReplicaError::Problem(Problem::new(
                ErrorCode::Overloaded,
                "too many long queries are running on a node: retry shortly, or add an index",
            ))
        };
        let _admission =
            progress.is_continue().then(|| self.admitted.try_acquire()).transpose().map_err(overloaded)?;
        loop {
            let scan = match progress {
                Continue(scan) => scan,
                Break(reply) => return Ok(reply),
            };
            let turn = self.stepping.acquire().await;
            let mut next = std::pin::pin!(reader.run(pool, move || step(scan)));
            let prompt = timeout(TURN_MAX, &mut next).await;
            drop(turn);
            let stepped = if let Ok(stepped) = prompt { stepped } else { next.await };
            progress = stepped?.map_err(failed)?;
        }
    }
}
