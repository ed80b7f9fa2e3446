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

use super::actor::{PartitionActor, Write};

/// With fewer writes under way than this, none waits.
const CROWD_MIN: usize = 12;
/// A round goes when all but this part of the crowd are there.
const STRAGGLERS_DIVISOR: usize = 16;
const WAIT_MAX: Duration = Duration::from_millis(5);
/// So many writes, or one of so many bytes, are worth a round of their own.
const GATHERED_MAX: usize = 256;
const SMALL_BYTES_MAX: usize = 16 << 10;

/// One for each of the threads that partition actors run on.
#[derive(Default)]
pub struct Gathering {
    state: Mutex<State>,
    begun: Notify,
    complete: Notify,
}

#[derive(Default)]
struct State {
    waiting: Vec<(Addr<PartitionActor>, Write)>,
    /// The writes that wait here or for their commit.
    under_way: usize,
    /// The most that were under way at once since a wait last ran out.
    crowd: usize,
}

impl State {
    fn is_complete(&self) -> bool {
        self.waiting.len() >= (self.crowd - self.crowd / STRAGGLERS_DIVISOR).min(GATHERED_MAX)
    }
}

/// Counts a write as under way until this is dropped.
pub struct UnderWay<'a>(&'a Gathering);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.state.lock().under_way -= 1;
    }
}

impl Gathering {
    pub fn start(runtime: &Handle) -> Arc<Self> {
        let gathering = Arc::new(Self::default());
        runtime.spawn(gathering.clone().release_in_rounds());
        gathering
    }

    /// Sends the write to its actor, now or with the next round.
    pub fn submit(&self, actor: &Addr<PartitionActor>, write: Write) -> Option<UnderWay<'_>> {
        if write.size > SMALL_BYTES_MAX {
            actor.do_send(write);
            return None;
        }
        let mut state = self.state.lock();
        state.under_way += 1;
        state.crowd = state.crowd.max(state.under_way);
        if state.crowd < CROWD_MIN && state.waiting.is_empty() {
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
        Some(UnderWay(self))
    }

    async fn release_in_rounds(self: Arc<Self>) {
        let mut round = Vec::new();
        loop {
            self.begun.notified().await;
            let gathered = async {
                while !self.state.lock().is_complete() {
                    self.complete.notified().await;
                }
            };
            let ran_out = timeout(WAIT_MAX, gathered).await.is_err();
            {
                let mut state = self.state.lock();
                std::mem::swap(&mut state.waiting, &mut round);
                if ran_out {
                    state.crowd = state.under_way;
                }
            }
            round.drain(..).for_each(|(actor, write)| actor.do_send(write));
        }
    }
}
