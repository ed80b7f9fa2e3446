//! Running queries on a node's scan threads.
//!
//! A query runs in short steps. Its first is queued at once, and most queries need no other. Later steps take
//! turns, so that long queries share the threads and only a few of their steps are ever ahead of a short one.

use std::sync::Arc;

use tiergrid_api::{ErrorCode, Problem};
use tiergrid_store::{Query, ReadReply, Store, StoreError};
use tokio::sync::Semaphore;

use super::{Refusal, Replica};

/// The most queries that a node has in progress beyond their first step, counting each partition's part.
const LONG_SCANS_MAX: usize = 512;

pub struct ScanTurns {
    admitted: Semaphore,
    stepping: Semaphore,
}

impl ScanTurns {
    pub fn new(threads: usize) -> Self {
        Self { admitted: Semaphore::new(LONG_SCANS_MAX), stepping: Semaphore::new(threads) }
    }
}

impl Replica {
    pub(super) async fn scan(&self, store: &Arc<Store>, query: Arc<Query>) -> Result<ReadReply, Refusal> {
        let (pool, turns, store) = (&self.surroundings.scans, &self.surroundings.scan_turns, store.clone());
        let failed = |error| {
            if matches!(error, StoreError::Closed) { Refusal::Elsewhere(None) } else { self.fail(error) }
        };
        let first = pool.run(move || store.scan(query).and_then(|mut scan| Ok((scan.step()?, scan))));
        let (mut reply, mut scan) = first.await.map_err(failed)?;
        let overloaded = |_| {
            Refusal::Problem(Problem::new(
                ErrorCode::Overloaded,
                "too many long queries are running on a node: retry shortly, or add an index",
            ))
        };
        let _admission =
            reply.is_none().then(|| turns.admitted.try_acquire()).transpose().map_err(overloaded)?;
        loop {
            if let Some(mut reply) = reply {
                // The applied clock stands still between commands, which would make leases look longer.
                if let (ReadReply::Query(answer), Some(now)) = (&mut reply, self.clock.now()) {
                    answer.clock = answer.clock.max(now);
                }
                return Ok(reply);
            }
            let _turn = turns.stepping.acquire().await;
            (reply, scan) = pool.run(move || scan.step().map(|reply| (reply, scan))).await.map_err(failed)?;
        }
    }
}
