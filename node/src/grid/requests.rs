//! The memory that requests in flight may take.

use std::sync::Arc;

use tiergrid_api::{ErrorCode, Problem};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

pub struct RequestBudget {
    bytes: Arc<Semaphore>,
    size: u32,
}

/// A part of the budget, given back when this is dropped.
pub struct Reservation {
    permit: OwnedSemaphorePermit,
    size: u32,
}

fn overloaded() -> Problem {
    Problem::new(
        ErrorCode::Overloaded,
        "the node's memory for requests in flight is taken: retry shortly, or send less at once",
    )
}

impl RequestBudget {
    pub fn new(bytes: usize) -> Self {
        let size = bytes.try_into().unwrap_or(u32::MAX);
        Self { bytes: Arc::new(Semaphore::new(size as usize)), size }
    }

    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// Waits for room. A request that is larger than the whole budget takes all of it.
    pub async fn reserve(&self, bytes: usize, deadline: Instant) -> Result<Reservation, Problem> {
        let wanted = bytes.min(self.size as usize) as u32;
        let permit = timeout_at(deadline, self.bytes.clone().acquire_many_owned(wanted)).await;
        Ok(Reservation { permit: permit.ok().and_then(Result::ok).ok_or_else(overloaded)?, size: self.size })
    }
}

impl Reservation {
    /// Does not wait, since requests that each hold a part could wait for each other.
    pub fn grow(&mut self, bytes: usize) -> Result<(), Problem> {
        let wanted = bytes.min(self.size as usize - self.permit.num_permits()) as u32;
        self.permit
            .merge(self.permit.semaphore().clone().try_acquire_many_owned(wanted).map_err(|_| overloaded())?);
        Ok(())
    }
}
