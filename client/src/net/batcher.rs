//! Gathers concurrent calls to one node into batches.
//!
//! A batcher has a few slots for requests in flight. A call that finds one free is sent at once, alone. The others
//! queue, and are sent together when a slot frees, or after [`QUEUE_WAIT_MAX`] if none does. The queue holds one
//! element per waiting caller, so the number of callers bounds it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;

/// Two requests keep a node busy while the client reads the reply to one.
const SLOTS: usize = 2;
const QUEUE_WAIT_MAX: Duration = Duration::from_millis(20);
const BATCH_CALLS_MAX: usize = 256;

/// A queued call, and where its answer goes. Dropping the sender tells the caller to send the call itself.
pub(super) type QueuedCall<Q, A> = (Q, oneshot::Sender<A>);

pub(super) enum Submission<A> {
    /// The caller sends the call itself, now, and holds this slot meanwhile.
    Alone(OwnedSemaphorePermit),
    Queued(oneshot::Receiver<A>),
}

/// Batches requests of type `Q`, each of which gets an answer of type `A`.
#[derive(Debug)]
pub(super) struct Batcher<Q, A> {
    slots: Arc<Semaphore>,
    /// Whenever this is not empty, a task is waiting to send it.
    queue: Mutex<Vec<QueuedCall<Q, A>>>,
}

impl<Q, A> Default for Batcher<Q, A> {
    fn default() -> Self {
        Self { slots: Arc::new(Semaphore::new(SLOTS)), queue: Mutex::default() }
    }
}

/// Lets the sending task take the queue. If the task is dropped first, as when the runtime ends, it empties the
/// queue, so that no caller waits for ever.
struct QueueGuard<Q, A>(Option<Arc<Batcher<Q, A>>>);

impl<Q, A> QueueGuard<Q, A> {
    fn take_queue(&mut self) -> Vec<QueuedCall<Q, A>> {
        self.0.take().map(|batcher| std::mem::take(&mut *batcher.queue.lock())).unwrap_or_default()
    }
}

impl<Q, A> Drop for QueueGuard<Q, A> {
    fn drop(&mut self) {
        self.take_queue();
    }
}

impl<Q: Send + 'static, A: Send + 'static> Batcher<Q, A> {
    /// Gives a call a slot, or queues it. `request` is called only if it queues, and `send` only if it is the first
    /// in the queue.
    pub fn submit<S, F>(
        self: &Arc<Self>,
        request: impl FnOnce() -> Q,
        send: impl FnOnce() -> S,
    ) -> Submission<A>
    where
        S: Fn(Vec<QueuedCall<Q, A>>) -> F + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let mut queue = self.queue.lock();
        let first = queue.is_empty();
        if first && let Ok(slot) = self.slots.clone().try_acquire_owned() {
            return Submission::Alone(slot);
        }
        let (sender, receiver) = oneshot::channel();
        queue.push((request(), sender));
        drop(queue);
        if first {
            let slots = self.slots.clone();
            let send = send();
            let mut guard = QueueGuard(Some(self.clone()));
            tokio::spawn(async move {
                let _slot = timeout(QUEUE_WAIT_MAX, slots.acquire_owned()).await;
                let mut calls = guard.take_queue().into_iter().filter(|(_, sender)| !sender.is_closed());
                let batches: Vec<F> = std::iter::from_fn(|| {
                    let batch: Vec<_> = calls.by_ref().take(BATCH_CALLS_MAX).collect();
                    (!batch.is_empty()).then(|| send(batch))
                })
                .collect();
                futures_util::future::join_all(batches).await;
            });
        }
        Submission::Queued(receiver)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    /// Submits a call whose answer is the size of its batch.
    fn submit(batcher: &Arc<Batcher<(), usize>>) -> Submission<usize> {
        let send = |calls: Vec<QueuedCall<(), usize>>| async move {
            let size = calls.len();
            calls.into_iter().for_each(|(_, sender)| sender.send(size).unwrap());
        };
        batcher.submit(|| (), || send)
    }

    async fn batch_size(submission: Submission<usize>) -> usize {
        match submission {
            Submission::Alone(_) => 1,
            Submission::Queued(answer) => answer.await.unwrap(),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_single_call_is_sent_at_once_and_concurrent_calls_are_batched() {
        let batcher = Arc::default();
        let began = Instant::now();
        let mut sizes = Vec::new();
        for submission in (0..SLOTS + 5).map(|_| submit(&batcher)).collect::<Vec<_>>() {
            sizes.push(batch_size(submission).await);
        }
        assert_eq!(sizes, [1, 1, 5, 5, 5, 5, 5]);
        assert_eq!(began.elapsed(), Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn stuck_calls_do_not_hold_up_the_queue_and_cancelled_ones_are_not_sent() {
        let batcher = Arc::default();
        let _stuck: Vec<_> = (0..SLOTS).map(|_| submit(&batcher)).collect();
        drop(submit(&batcher));
        assert_eq!(batch_size(submit(&batcher)).await, 1);
    }
}
