//! Polling with a time limit.

use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::Instant;

/// How long the cluster may take to recover, which may include copying replicas.
pub const RECOVERY_TIMEOUT: Duration = Duration::from_secs(90);

/// Repeats `probe` until it returns `Some`, fails, or runs out of time.
pub async fn wait_for<T>(
    what: &str,
    limit: Duration,
    mut probe: impl AsyncFnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(found) = probe().await? {
            return Ok(found);
        }
        ensure!(start.elapsed() < limit, "waited {limit:?} in vain for {what}");
        tokio::time::sleep(
            (start.elapsed() / 4).clamp(Duration::from_millis(10), Duration::from_millis(200)),
        )
        .await;
    }
}
