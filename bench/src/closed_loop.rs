//! The measuring loop: each connection sends its next request as soon as it has the reply to the last.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;

use crate::tally::{Outcome, Tally};

/// The time that is measured. What comes before it is the warm-up.
#[derive(Clone, Copy)]
pub struct Window {
    pub start: Instant,
    pub end: Instant,
}

impl Window {
    pub fn after(warmup: Duration, duration: Duration) -> Self {
        let start = Instant::now() + warmup;
        Self { start, end: start + duration }
    }
}

/// Repeats one connection's `request` until the window ends or the connection fails, and records each outcome.
pub async fn repeat<E>(
    window: Window,
    tally: &RefCell<Tally>,
    mut request: impl AsyncFnMut() -> Result<Outcome, E>,
) -> Result<(), E> {
    let mut began = Instant::now();
    while began < window.end {
        let outcome = request().await?;
        let ended = Instant::now();
        match outcome {
            Ok(_) if ended < window.start => {}
            Ok(kind) => tally.borrow_mut().record(kind, ended - began, ended < window.end),
            Err(fault) => tally.borrow_mut().fail(fault),
        }
        began = ended;
    }
    Ok(())
}

/// Runs the loops of many connections in one task, until all have ended or one has failed.
pub async fn join<E>(loops: impl Iterator<Item = impl Future<Output = Result<(), E>>>) -> Result<(), E> {
    // Unconstrained, because tokio would keep interrupting a task that does so much.
    tokio::task::unconstrained(loops.collect::<FuturesUnordered<_>>().try_collect()).await
}
