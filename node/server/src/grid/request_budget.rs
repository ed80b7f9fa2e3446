//! Backpressure on the memory that requests in flight take.
//!
//! A request reserves memory before it reads a body or gathers a reply. It waits for room until its deadline, and is then
//! refused as overloaded.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use tiergrid_api::{ErrorCode, Problem};
use tiergrid_store::Engine;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::waiters::Waiters;

/// What an entry of a page is taken to need before its size is known.
pub const ENTRY_BYTES_GUESS: usize = 1024;
/// A read that is expected to give less is never refused for memory.
const SMALL_READ_BYTES: usize = 256 << 10;

pub struct RequestBudget {
    bytes: Arc<Semaphore>,
    size: u32,
    /// The bytes of large replies that clients have yet to read. They are counted separately, so that slow readers
    /// block no write.
    unsent: Arc<AtomicUsize>,
    /// The requests that wait for room.
    waiters: Waiters,
}

/// A reply's bytes, which count as unsent until they are dropped.
struct Unsent {
    reply: Bytes,
    total: Arc<AtomicUsize>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.reply
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.total.fetch_sub(self.reply.len(), Relaxed);
    }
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
        Self {
            bytes: Arc::new(Semaphore::new(size as usize)),
            size,
            unsent: Arc::default(),
            waiters: Waiters::default(),
        }
    }

    pub fn size(&self) -> usize {
        self.size as usize
    }

    pub fn used(&self) -> usize {
        self.size() - self.bytes.available_permits() + self.unsent.load(Relaxed)
    }

    /// Whether a request is waiting for room.
    pub fn has_waiters(&self) -> bool {
        self.waiters.any()
    }

    /// Refuses a large reply to a read while clients are behind with earlier ones.
    pub fn admit_reply(&self, bytes: usize) -> Result<(), Problem> {
        if bytes >= SMALL_READ_BYTES && self.unsent.load(Relaxed) > self.size() {
            Err(overloaded())
        } else {
            Ok(())
        }
    }

    /// Counts the reply as unsent until the result is dropped.
    pub fn unsent(&self, reply: Bytes) -> Bytes {
        self.unsent.fetch_add(reply.len(), Relaxed);
        Bytes::from_owner(Unsent { reply, total: self.unsent.clone() })
    }

    /// Like [`Self::reserve`], for a read. One that may be large is refused while memory is short.
    pub async fn reserve_for_read(
        &self,
        engine: &Engine,
        bytes: usize,
        deadline: Instant,
    ) -> Result<Reservation, Problem> {
        let reservation = self.reserve(bytes, deadline).await?;
        match bytes {
            ..SMALL_READ_BYTES => Ok(reservation),
            _ if engine.is_exhausted() => Err(Problem::new(
                ErrorCode::MemoryShortage,
                "a node's memory is above its high watermark: read fewer entries at a time, or remove some",
            )),
            _ => self.admit_reply(bytes).map(|()| reservation),
        }
    }

    /// Waits for room. A request that is larger than the whole budget takes all of it.
    pub async fn reserve(&self, bytes: usize, deadline: Instant) -> Result<Reservation, Problem> {
        let wanted = bytes.min(self.size as usize) as u32;
        if let Ok(permit) = self.bytes.clone().try_acquire_many_owned(wanted) {
            return Ok(Reservation { permit, size: self.size });
        }
        let _waiting = self.waiters.enter();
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
