//! Batching small writes across the partitions of one Raft thread.
//!
//! A Raft round costs far more than a small write, mostly in waking threads, sending and syncing. Groups that propose
//! at the same moment share those costs. So while many writes are in flight, new ones are held until most of that
//! number are waiting, or for [`WAIT_MAX`], and then go to their actors together. With only a few in flight, none is held.

use std::sync::Arc;
use std::time::Duration;

use actix::Addr;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::actor::{PartitionActor, QueuedWrite};

/// With fewer writes in flight than this, none is held.
const IN_FLIGHT_MIN: usize = 12;
/// A batch does not wait for the last sixteenth of the writes that it expects.
const STRAGGLERS_DIVISOR: usize = 16;
const WAIT_MAX: Duration = Duration::from_millis(5);
/// A batch of this many writes is sent at once.
const BATCH_WRITES_MAX: usize = 256;
/// A larger write is worth a Raft round of its own, and skips the batcher.
const SMALL_BYTES_MAX: usize = 16 << 10;

/// One for each of the threads that partition actors run on.
#[derive(Default)]
pub struct WriteBatcher {
    state: Mutex<State>,
    begun: Notify,
    complete: Notify,
}

#[derive(Default)]
struct State {
    waiting: Vec<(Addr<PartitionActor>, QueuedWrite)>,
    /// The writes that wait here or for their commit.
    in_flight: usize,
    /// The highest `in_flight` since a batch last timed out: how many writes the next batch can expect.
    peak_in_flight: usize,
}

impl State {
    fn is_complete(&self) -> bool {
        self.waiting.len()
            >= (self.peak_in_flight - self.peak_in_flight / STRAGGLERS_DIVISOR).min(BATCH_WRITES_MAX)
    }
}

/// Counts a write as in flight until this is dropped.
pub struct InFlightWrite<'a>(&'a WriteBatcher);

impl Drop for InFlightWrite<'_> {
    fn drop(&mut self) {
        self.0.state.lock().in_flight -= 1;
    }
}

impl WriteBatcher {
    pub fn start(runtime: &Handle) -> Arc<Self> {
        let batcher = Arc::new(Self::default());
        runtime.spawn(batcher.clone().send_batches());
        batcher
    }

    /// Sends the write to its actor, now or with the next batch.
    pub fn submit(&self, actor: &Addr<PartitionActor>, write: QueuedWrite) -> Option<InFlightWrite<'_>> {
        if write.size > SMALL_BYTES_MAX {
            actor.do_send(write);
            return None;
        }
        let mut state = self.state.lock();
        state.in_flight += 1;
        state.peak_in_flight = state.peak_in_flight.max(state.in_flight);
        if state.peak_in_flight < IN_FLIGHT_MIN && state.waiting.is_empty() {
            drop(state);
            actor.do_send(write);
        } else {
            state.waiting.push((actor.clone(), write));
            let first = state.waiting.len() == 1;
            let complete = state.is_complete();
            drop(state);
            if first {
                self.begun.notify_one();
            }
            if complete {
                self.complete.notify_one();
            }
        }
        Some(InFlightWrite(self))
    }

    async fn send_batches(self: Arc<Self>) {
        let mut batch = Vec::new();
        loop {
            self.begun.notified().await;
            let filled = async {
                while !self.state.lock().is_complete() {
                    self.complete.notified().await;
                }
            };
            let ran_out = timeout(WAIT_MAX, filled).await.is_err();
            {
                let mut state = self.state.lock();
                std::mem::swap(&mut state.waiting, &mut batch);
                if ran_out {
                    state.peak_in_flight = state.in_flight;
                }
            }
            batch.drain(..).for_each(|(actor, write)| actor.do_send(write));
        }
    }
}
