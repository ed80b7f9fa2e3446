//! Letting a busy follower apply its log in fewer, larger batches.
//!
//! Nobody waits for a follower's apply, and most of the cost of one does not depend on its size. So while records
//! keep coming, the follower passes the leader's commit index on to openraft only now and then. It always does so
//! for a message without records, and the leader sends one after its last commit, so a follower is never behind for
//! long.

use std::time::{Duration, Instant};

use crate::replication::messages::Append;
use crate::replication::record::{Position, Record};

const DELAY_MAX: Duration = Duration::from_millis(100);
const DEFERRED_BYTES_MAX: usize = 128 << 10;

#[derive(Default)]
pub(super) struct ApplyPacing {
    /// When a commit index was last passed on.
    last_advanced: Option<Instant>,
    deferred_bytes: usize,
}

impl ApplyPacing {
    /// The commit index to act on, if any.
    pub fn committed(&mut self, append: &Append, now: Instant) -> Option<Position> {
        self.deferred_bytes += append.records.iter().map(Record::size).sum::<usize>();
        let is_recent = self.last_advanced.is_some_and(|last_advanced| now < last_advanced + DELAY_MAX);
        if is_recent && !append.records.is_empty() && self.deferred_bytes < DEFERRED_BYTES_MAX {
            return None;
        }
        *self = Self { last_advanced: Some(now), deferred_bytes: 0 };
        append.committed
    }
}
