//! Gathers concurrent calls to one node into batches.
//!
//! A lane has a few slots. A call that finds one free goes at once and alone. Calls that find none queue, and leave
//! together when a slot frees, or after [`QUEUE_WAIT_MAX`] if the slots' holders are stuck. The queue holds one
//! element per waiting caller, so the callers bound it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;

/// Two requests keep a node busy while the client reads the reply to one.
const SLOTS: usize = 2;
const QUEUE_WAIT_MAX: Duration = Duration::from_millis(20);
const BATCH_CALLS_MAX: usize = 256;

/// A queued call, and where its answer goes. Dropping the sender tells the caller to go alone.
pub(super) type Rider<Q, A> = (Q, oneshot::Sender<A>);

pub(super) enum Seat<A> {
    /// The call is to be sent alone, now, while holding this.
    Alone(OwnedSemaphorePermit),
    Queued(oneshot::Receiver<A>),
}

#[derive(Debug)]
pub(super) struct Lane<Q, A> {
    slots: Arc<Semaphore>,
    /// Whenever this is not empty, a task is waiting to send it.
    queue: Mutex<Vec<Rider<Q, A>>>,
}

impl<Q, A> Default for Lane<Q, A> {
    fn default() -> Self {
        Self { slots: Arc::new(Semaphore::new(SLOTS)), queue: Mutex::default() }
    }
}

/// Takes the queue when its turn comes. If the runtime ends before that, it empties the queue all the same.
struct Departure<Q, A>(Option<Arc<Lane<Q, A>>>);

impl<Q, A> Departure<Q, A> {
    fn board(&mut self) -> Vec<Rider<Q, A>> {
        self.0.take().map(|lane| std::mem::take(&mut *lane.queue.lock())).unwrap_or_default()
    }
}

impl<Q, A> Drop for Departure<Q, A> {
    fn drop(&mut self) {
        self.board();
    }
}

impl<Q: Send + 'static, A: Send + 'static> Lane<Q, A> {
    /// Seats a call. `question` is made only if it queues, and `send` is used only if it is the first in the queue.
    pub fn enter<S, F>(self: &Arc<Self>, question: impl FnOnce() -> Q, send: impl FnOnce() -> S) -> Seat<A>
    where
        S: Fn(Vec<Rider<Q, A>>) -> F + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let mut queue = self.queue.lock();
        let first = queue.is_empty();
        if first && let Ok(slot) = self.slots.clone().try_acquire_owned() {
            return Seat::Alone(slot);
        }
        let (sender, receiver) = oneshot::channel();
        queue.push((question(), sender));
        drop(queue);
        if first {
            let slots = self.slots.clone();
            let send = send();
            let mut departure = Departure(Some(self.clone()));
            tokio::spawn(async move {
                let _slot = timeout(QUEUE_WAIT_MAX, slots.acquire_owned()).await;
                let mut riders = departure.board().into_iter().filter(|(_, sender)| !sender.is_closed());
                let batches: Vec<F> = std::iter::from_fn(|| {
                    let batch: Vec<_> = riders.by_ref().take(BATCH_CALLS_MAX).collect();
                    (!batch.is_empty()).then(|| send(batch))
                })
                .collect();
                futures_util::future::join_all(batches).await;
            });
        }
        Seat::Queued(receiver)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    /// Seats a call whose answer is the size of its batch.
    fn enter(lane: &Arc<Lane<(), usize>>) -> Seat<usize> {
        let send = |riders: Vec<Rider<(), usize>>| async move {
            let size = riders.len();
            riders.into_iter().for_each(|(_, sender)| sender.send(size).unwrap());
        };
        lane.enter(|| (), || send)
    }

    async fn batch_size(seat: Seat<usize>) -> usize {
        match seat {
            Seat::Alone(_) => 1,
            Seat::Queued(answer) => answer.await.unwrap(),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_lone_call_goes_at_once_and_a_crowd_goes_together() {
        let lane = Arc::default();
        let began = Instant::now();
        let mut sizes = Vec::new();
        for seat in (0..SLOTS + 5).map(|_| enter(&lane)).collect::<Vec<_>>() {
            sizes.push(batch_size(seat).await);
        }
        assert_eq!(sizes, [1, 1, 5, 5, 5, 5, 5]);
        assert_eq!(began.elapsed(), Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn stuck_calls_do_not_hold_up_the_queue_and_cancelled_ones_are_not_sent() {
        let lane = Arc::default();
        let _stuck: Vec<_> = (0..SLOTS).map(|_| enter(&lane)).collect();
        drop(enter(&lane));
        assert_eq!(batch_size(enter(&lane)).await, 1);
    }
}
