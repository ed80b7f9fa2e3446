//! Under load, letting small writes go to their partitions together.
//!
//! A Raft round costs far more than a small write, and most of that is in waking threads, sending and syncing.
//! Those are shared by all groups that move at the same moment. So while many writes are under way on one
//! thread's partitions, new ones wait until most of that number have gathered, or for a moment at most.
//! With only a few under way, nothing waits.

use std::sync::Arc;
use std::time::Duration;

use actix::Addr;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::actor::{PartitionActor, QueuedWrite};

/// With fewer writes under way than this, none waits.
const IN_FLIGHT_MIN: usize = 12;
/// A round goes when all but this part of the crowd are there.
const STRAGGLERS_DIVISOR: usize = 16;
const WAIT_MAX: Duration = Duration::from_millis(5);
/// So many writes, or one of so many bytes, are worth a round of their own.
const BATCH_WRITES_MAX: usize = 256;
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
    /// The most that were under way at once since a wait last ran out.
    peak_in_flight: usize,
}

impl State {
    fn is_complete(&self) -> bool {
        self.waiting.len()
            >= (self.peak_in_flight - self.peak_in_flight / STRAGGLERS_DIVISOR).min(BATCH_WRITES_MAX)
    }
}

/// Counts a write as under way until this is dropped.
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

    /// Sends the write to its actor, now or with the next round.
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
