//! Waiting on conditions.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// How long anything may take. It is generous, because it only ever costs time in a test that fails.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Repeats `probe` until it gives `Ok`. Its last `Err` is shown if it never does.
pub async fn eventually<T, E: Debug>(what: &str, mut probe: impl AsyncFnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match probe().await {
            Ok(value) => return value,
            Err(last) => {
                assert!(start.elapsed() < TIMEOUT, "gave up waiting until {what}; last seen: {last:?}")
            }
        }
        let pause = (start.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(200));
        tokio::time::sleep(pause).await;
    }
}

/// Repeats `probe` until it gives `true`.
pub async fn wait_until(what: &str, mut probe: impl AsyncFnMut() -> bool) {
    eventually(what, async || probe().await.then_some(()).ok_or(false)).await;
}
