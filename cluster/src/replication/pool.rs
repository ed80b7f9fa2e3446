//! A bounded set of threads for one kind of blocking work.
//!
//! Waking a thread costs more than most jobs do, so only one is being woken at any moment. Once it runs, it wakes
//! the next if jobs are left. On busy cores one thread thus does many short jobs in a row, and yet no job waits
//! behind one that blocks while a thread is to spare.
//!
//! A disk may hang for ever, so every job has a [`Tenant`]. A tenant never has more jobs running than the pool's
//! size, and a job that has run for [`OVERDUE`] no longer counts against other tenants: another thread takes its
//! place. So a tenant whose jobs never end delays the others once, and by no more than that.

use std::collections::{BTreeMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread::{self, Thread, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::{LOG_THREAD, enter_worker, timing};
use crate::SpaceId;

const OVERDUE: Duration = Duration::from_millis(100);

/// A piece of blocking work.
pub type Job = Box<dyn FnOnce() + Send>;

/// What runs a [`Pool`]'s jobs.
pub trait Executor: Send + Sync {
    /// Queues a job. A tenant's jobs start in the order of these calls.
    fn submit(&self, tenant: Tenant, job: Job);

    /// See [`Pool::is_stalled`].
    fn is_stalled(&self, tenant: Tenant) -> bool;
}

/// Whose work a job is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tenant {
    /// The metadata, and whatever else touches only the data directory.
    #[default]
    Node,
    /// The replicas of a space.
    Space(SpaceId),
    /// Checks of directories that a space asks for.
    PathChecks,
}

/// A handle on a thread pool, for one tenant. The queue has no bound, so callers must limit what they submit. The
/// threads end when the last handle is dropped and the jobs are done.
#[derive(Clone)]
pub struct Pool {
    executor: Arc<dyn Executor>,
    tenant: Tenant,
}

/// Closes the pool when it is dropped. The handles hold this, and the threads do not.
struct Owner(Arc<Shared>);

struct Shared {
    name: &'static str,
    size: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The tenants that have jobs waiting or running.
    tenants: BTreeMap<Tenant, Backlog>,
    /// Those with a job that may start, in the order of their turns.
    ready: VecDeque<Tenant>,
    /// The oldest first.
    running: Vec<Running>,
    threads: usize,
    /// The last to fall asleep is woken first, since its caches are warm.
    asleep: Vec<Thread>,
    is_waking: bool,
    /// Whether a thread is waiting for a running job to become overdue.
    has_standby: bool,
    is_closed: bool,
}

#[derive(Default)]
struct Backlog {
    jobs: VecDeque<Job>,
    running: usize,
    is_ready: bool,
}

struct Running {
    thread: ThreadId,
    tenant: Tenant,
    since: Instant,
}

impl Drop for Owner {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_closed = true;
        state.asleep.drain(..).for_each(|thread| thread.unpark());
    }
}

impl Owner {
    fn new(name: &'static str, size: usize) -> Self {
        Self(Arc::new(Shared { name, size, state: Mutex::default() }))
    }
}

impl Executor for Owner {
    fn submit(&self, tenant: Tenant, job: Job) {
        let mut state = self.0.state.lock();
        state.update(tenant, self.0.size, |backlog| backlog.jobs.push_back(job));
        self.0.wake_one(state);
    }

    fn is_stalled(&self, tenant: Tenant) -> bool {
        let state = self.0.state.lock();
        let own = state.running.iter().filter(|job| job.tenant == tenant);
        own.into_iter().nth(self.0.size - 1).is_some_and(|youngest| youngest.since.elapsed() >= timing::STALL)
    }
}

impl Pool {
    /// A pool that runs up to `size` jobs at once, and starts threads as they are needed.
    pub fn new(name: &'static str, size: usize) -> Self {
        Self::on(Arc::new(Owner::new(name, size)))
    }

    /// A pool whose jobs `executor` runs.
    pub fn on(executor: Arc<dyn Executor>) -> Self {
        Self { executor, tenant: Tenant::default() }
    }

    /// The same pool, for the jobs of a tenant.
    #[must_use]
    pub fn of(&self, tenant: Tenant) -> Self {
        Self { executor: self.executor.clone(), tenant }
    }

    /// Whose jobs this handle queues.
    pub fn tenant(&self) -> Tenant {
        self.tenant
    }

    /// Whether all the jobs that this tenant may run have [stalled](timing::STALL), so that another would only pile up.
    pub fn is_stalled(&self) -> bool {
        self.executor.is_stalled(self.tenant)
    }

    /// Queues `work`, for which nobody waits.
    pub fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        self.executor.submit(self.tenant, Box::new(work));
    }

    /// Queues `work` at once and waits for its result. Dropping the future does not cancel it.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (sender, outcome) = oneshot::channel();
        self.spawn(move || drop(sender.send(catch_unwind(AssertUnwindSafe(work)))));
        async move { outcome.await.expect("every job is run").unwrap_or_else(|panic| resume_unwind(panic)) }
    }
}

impl State {
    /// Changes a tenant's backlog, and gives it a turn if one of its jobs may then start.
    fn update<T>(&mut self, tenant: Tenant, size: usize, change: impl FnOnce(&mut Backlog) -> T) -> T {
        let backlog = self.tenants.entry(tenant).or_default();
        let changed = change(backlog);
        if backlog.jobs.is_empty() && backlog.running == 0 {
            self.tenants.remove(&tenant);
        } else if !backlog.is_ready && !backlog.jobs.is_empty() && backlog.running < size {
            backlog.is_ready = true;
            self.ready.push_back(tenant);
        }
        changed
    }

    /// How long the pool stays full if no job ends. `None` if it has room.
    fn full_for(&self, size: usize) -> Option<Duration> {
        let next_overdue = &self.running[self.running.len().checked_sub(size)?];
        OVERDUE.checked_sub(next_overdue.since.elapsed())
    }
}

impl Shared {
    fn wake_one(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        if state.is_waking
            || state.ready.is_empty()
            || state.has_standby && state.full_for(self.size).is_some()
        {
            return;
        }
        if let Some(thread) = state.asleep.pop() {
            state.is_waking = true;
            drop(state);
            return thread.unpark();
        }
        let shared = self.clone();
        match thread::Builder::new().name(self.name.into()).spawn(move || shared.work()) {
            Ok(_) => {
                state.threads += 1;
                state.is_waking = true;
            }
            Err(error) => assert!(state.threads > 0, "no thread can be started: {error}"),
        }
    }

    fn work(self: Arc<Self>) {
        if self.name != LOG_THREAD {
            enter_worker();
        }
        let me = thread::current();
        let mut state = self.state.lock();
        loop {
            state.is_waking = false;
            while let Some(tenant) = state.ready.front().copied() {
                match state.full_for(self.size) {
                    None => state = self.run_next(state, tenant, me.id()),
                    Some(_) if state.has_standby => break,
                    Some(wait) => {
                        state.has_standby = true;
                        MutexGuard::unlocked(&mut state, || thread::sleep(wait));
                        state.has_standby = false;
                    }
                }
            }
            if state.is_closed || state.asleep.len() > self.size {
                state.threads -= 1;
                return;
            }
            state.asleep.push(me.clone());
            while state.asleep.iter().any(|thread| thread.id() == me.id()) {
                MutexGuard::unlocked(&mut state, thread::park);
            }
        }
    }

    /// Runs a job of `tenant`, whose turn it is.
    fn run_next<'a>(
        self: &'a Arc<Self>,
        mut state: MutexGuard<'a, State>,
        tenant: Tenant,
        thread: ThreadId,
    ) -> MutexGuard<'a, State> {
        state.ready.pop_front();
        let job = state.update(tenant, self.size, |backlog| {
            backlog.is_ready = false;
            backlog.running += 1;
            backlog.jobs.pop_front().expect("a tenant that is ready has a job")
        });
        state.running.push(Running { thread, tenant, since: Instant::now() });
        self.wake_one(state);
        // The job drops its result if nobody waits for it, and a panic in that drop must not end the thread.
        let _ = catch_unwind(AssertUnwindSafe(job));
        let mut state = self.state.lock();
        state.running.retain(|job| job.thread != thread);
        state.update(tenant, self.size, |backlog| backlog.running -= 1);
        state
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Barrier;

    use futures_util::future::join_all;
    use parking_lot::RwLock;

    use super::*;

    #[tokio::test]
    async fn no_job_waits_behind_a_blocked_one_while_a_thread_is_to_spare() {
        let pool = Pool::new("test", 4);
        let mut threads = HashSet::new();
        for _ in 0..100 {
            let all_began = Arc::new(Barrier::new(4));
            let meet =
                |all_began: Arc<Barrier>| pool.run(move || (all_began.wait(), thread::current().id()).1);
            threads.extend(join_all(std::iter::repeat_n(all_began, 4).map(meet)).await);
        }
        assert_eq!(threads.len(), 4);
    }

    #[test]
    fn tenants_whose_jobs_hang_hold_up_no_other_and_take_a_bounded_number_of_threads() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let owner = Arc::new(Owner::new("test", 2));
        let pool = Pool::on(owner.clone());
        let disk = Arc::new(RwLock::new(()));
        let hung = disk.write();
        let hang = |job: u64| {
            let disk = disk.clone();
            pool.of(Tenant::Space((job % 3).into())).run(move || drop(disk.read()))
        };
        let stuck: Vec<_> = (0..300).map(hang).collect();
        assert_eq!(runtime.block_on(join_all((0..100).map(|_| pool.run(|| 1)))).iter().sum::<u32>(), 100);
        assert!(owner.0.state.lock().threads <= 3 * 2 + 2 + 2);
        drop(hung);
        assert_eq!(runtime.block_on(join_all(stuck)).len(), 300);
    }

    #[tokio::test]
    async fn a_panic_reaches_its_caller_and_later_jobs_outlive_it_and_the_pool() {
        let pool = Pool::new("test", 1);
        let failed = tokio::spawn(pool.run::<(), _>(|| panic!("on purpose")));
        let later = pool.run(|| 7);
        drop(pool);
        assert!(failed.await.unwrap_err().is_panic());
        assert_eq!(later.await, 7);
    }
}
