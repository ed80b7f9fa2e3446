//! Waking a waiting read or take when its query has a match. It follows the history, and never polls the store.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tiergrid_api::{EventKind, Version};
use tiergrid_cluster::replication::Pool;
use tiergrid_store::Query;
use tokio::time::{Instant, timeout_at};

use super::events::{EVENT_WAIT, EXAMINED_BYTES_MAX, INLINE_BYTES_MAX};
use super::history::{Events, History};

#[derive(Debug, Serialize, Deserialize)]
pub enum WatchOutcome {
    /// There is a match, or the history cannot rule one out.
    SearchAgain,
    NothingUpTo(Version),
}

fn examine(query: &Query, batches: &[Events], after: Version) -> WatchOutcome {
    let mut admits = query.write_matcher();
    let mut last = after;
    for event in batches.iter().flat_map(|batch| batch.iter()).filter(|event| event.number > after) {
        let is_there = matches!(event.kind, EventKind::Write | EventKind::Update);
        if is_there && event.type_name == query.target.name && admits(&event.key, &event.entry) {
            return WatchOutcome::SearchAgain;
        }
        last = event.number;
    }
    WatchOutcome::NothingUpTo(last)
}

/// Waits for an event after `after` that gives the query a match. It returns after [`EVENT_WAIT`] at the latest, so
/// that little is spent on a caller that has gone.
pub(super) async fn await_match(
    history: &History,
    pool: &Pool,
    query: Arc<Query>,
    mut after: Version,
) -> WatchOutcome {
    let mut last = history.last();
    let until = Instant::now() + EVENT_WAIT;
    while Instant::now() < until && timeout_at(until, last.wait_for(|last| *last > after)).await.is_ok() {
        let Ok((batches, bytes)) = history.after(after, EXAMINED_BYTES_MAX) else {
            return WatchOutcome::SearchAgain;
        };
        let query = query.clone();
        let examined = move || examine(&query, &batches, after);
        match if bytes <= INLINE_BYTES_MAX { examined() } else { pool.run(examined).await } {
            WatchOutcome::NothingUpTo(version) => after = version,
            found => return found,
        }
    }
    WatchOutcome::NothingUpTo(after)
}
