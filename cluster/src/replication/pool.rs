//! A bounded set of threads for one kind of blocking work.
//!
//! Waking a thread costs more than most jobs do, so only one is being woken at any moment. Once it runs, it wakes
//! the next if jobs are left. On busy cores one thread thus does many short jobs in a row, and yet no job waits
//! behind one that blocks while a thread is to spare.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread::{self, Thread};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::enter_worker;

type Job = Box<dyn FnOnce() + Send>;

/// Callers bound what waits for it. Its threads end when it is dropped and the jobs are done.
#[derive(Clone)]
pub struct Pool(Arc<Owner>);

struct Owner(Arc<Shared>);

struct Shared {
    name: &'static str,
    threads_max: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    /// The last to fall asleep is woken first, since its caches are warm.
    asleep: Vec<Thread>,
    is_waking: bool,
    is_closed: bool,
}

impl Drop for Owner {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_closed = true;
        state.asleep.drain(..).for_each(|thread| thread.unpark());
    }
}

impl Pool {
    /// A pool that starts up to `threads_max` threads as they are needed.
    pub fn new(name: &'static str, threads_max: usize) -> Self {
        Self(Arc::new(Owner(Arc::new(Shared { name, threads_max, state: Mutex::default() }))))
    }

    /// Queues `work` at once and waits for its result. Dropping the future does not cancel it.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (shared, (sender, outcome)) = (&self.0.0, oneshot::channel());
        let job = Box::new(move || drop(sender.send(catch_unwind(AssertUnwindSafe(work)))));
        let mut state = shared.state.lock();
        state.jobs.push_back(job);
        shared.wake_one(state);
        async move { outcome.await.expect("every job is run").unwrap_or_else(|panic| resume_unwind(panic)) }
    }
}

impl Shared {
    fn wake_one(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        if state.is_waking || state.jobs.is_empty() {
            return;
        }
        if let Some(thread) = state.asleep.pop() {
            state.is_waking = true;
            drop(state);
            thread.unpark();
        } else if state.threads < self.threads_max {
            let shared = self.clone();
            match thread::Builder::new().name(self.name.into()).spawn(move || shared.work()) {
                Ok(_) => (state.threads, state.is_waking) = (state.threads + 1, true),
                Err(error) => assert!(state.threads > 0, "no thread can be started: {error}"),
            }
        }
    }

    fn work(self: Arc<Self>) {
        enter_worker();
        let (me, mut state) = (thread::current(), self.state.lock());
        loop {
            state.is_waking = false;
            while let Some(job) = state.jobs.pop_front() {
                self.wake_one(state);
                // A result that nobody waits for is dropped in there, and the thread must outlive even that.
                let _ = catch_unwind(AssertUnwindSafe(job));
                state = self.state.lock();
            }
            if state.is_closed {
                state.threads -= 1;
                return;
            }
            state.asleep.push(me.clone());
            while state.asleep.iter().any(|thread| thread.id() == me.id()) {
                MutexGuard::unlocked(&mut state, thread::park);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Barrier;

    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn no_job_waits_behind_a_blocked_one_while_a_thread_is_to_spare() {
        let (pool, mut threads) = (Pool::new("test", 4), HashSet::new());
        for _ in 0..100 {
            let all_began = Arc::new(Barrier::new(4));
            let meet =
                |all_began: Arc<Barrier>| pool.run(move || (all_began.wait(), thread::current().id()).1);
            threads.extend(join_all(std::iter::repeat_n(all_began, 4).map(meet)).await);
        }
        assert_eq!(threads.len(), 4);
    }

    #[tokio::test]
    async fn a_panic_reaches_its_caller_and_later_jobs_outlive_it_and_the_pool() {
        let pool = Pool::new("test", 1);
        let (failed, later) = (tokio::spawn(pool.run::<(), _>(|| panic!("on purpose"))), pool.run(|| 7));
        drop(pool);
        assert!(failed.await.unwrap_err().is_panic());
        assert_eq!(later.await, 7);
    }
}
