//! Runs the shared closed loop with any system's requests.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Context, Result};
use tiergrid_bench::closed_loop::{self, Window};
use tiergrid_bench::tally::{Figures, Tally};
use tiergrid_bench::workload::{Mix, RequestKind, Workload};
use tokio::time::timeout;

/// Far above what a healthy request needs: it only ends a run whose server hangs.
const STALL_TIMEOUT: Duration = Duration::from_secs(180);

/// With a new seed, because the same keys again would be found in the cache.
pub fn fresh_workload(mix: Mix) -> Workload {
    Workload::new(mix, rand::random())
}

/// Has each worker make one request after another until the time is up. A request does `batch` operations, and
/// fails the run if its answer is wrong.
pub async fn run<W>(
    workers: impl IntoIterator<Item = W>,
    duration: Duration,
    batch: usize,
    request: impl AsyncFn(&mut W) -> Result<RequestKind>,
) -> Result<Figures> {
    let tally = RefCell::new(Tally::default());
    let window = Window::after(Duration::ZERO, duration);
    let repeat = async |mut worker: W| {
        closed_loop::repeat(window, &tally, async || request(&mut worker).await.map(Ok)).await
    };
    let all = closed_loop::join(workers.into_iter().map(repeat));
    timeout(duration + STALL_TIMEOUT, all).await.context("a server stalled")??;
    let elapsed = window.start.elapsed();
    Ok(tally.borrow().until_last_reply(batch, elapsed))
}

/// The figures of work that is timed as one request.
pub fn figures_of_one(operations: u64, time: Duration) -> Figures {
    let ms = time.as_secs_f64() * 1e3;
    Figures {
        requests: 1,
        operations,
        per_second: operations as f64 / time.as_secs_f64(),
        mean_ms: ms,
        p50_ms: ms,
        p90_ms: ms,
        p99_ms: ms,
        p999_ms: ms,
        max_ms: ms,
    }
}
