//! Ending entries' leases and holds on time.
//!
//! The store goes by the clock of the last command that it applied, and every command ends what is due. So the primary
//! commits an empty command when a timer runs out, and before a read that would otherwise miss an expiry. An expiry is
//! thus committed before it is first reported, and no successor can bring the entry back.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tiergrid_store::{Clock, Operation, WriteRequest};
use tokio::time::Instant;

use super::{Replica, ReplicaError};

/// Timers that follow each other closely are ended together.
const EXPIRY_DELAY_MIN: Duration = Duration::from_millis(20);

/// A request whose only effect is to advance the store's clock.
fn tick() -> WriteRequest {
    Operation::Claim(Bytes::new()).into()
}

impl Replica {
    /// When the primary should next commit a command, and how long that is from now.
    pub(super) fn next_expiry(&self) -> Option<(Clock, Duration)> {
        let store = self.contents.data()?.store();
        let due = store.next_timer()?;
        let backlog = due <= store.clock();
        Some((
            due,
            if backlog {
                Duration::ZERO
            } else {
                Duration::from(self.clock.now()?.until(due)).max(EXPIRY_DELAY_MIN)
            },
        ))
    }

    /// Commits the present time, if `due` has come and the store's clock is behind.
    pub(super) async fn commit_clock_if_due(
        self: &Arc<Self>,
        due: Option<Clock>,
        deadline: Instant,
    ) -> Result<(), ReplicaError> {
        let (Some(due), Some(data)) = (due, self.contents.data()) else { return Ok(()) };
        if self.clock.now().is_none_or(|now| now < due || now <= data.store().clock()) {
            return Ok(());
        }
        Box::pin(self.write(tick(), deadline)).await.map(drop)
    }
}
