//! Pools of threads, as events. A job takes a while, and all its work happens at the end of that time.
//!
//! So a disk that stalls holds a job back as a whole, and no two jobs interleave.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tiergrid_cluster::replication::{Executor, Job, LOG_THREAD, Tenant, timing};

use super::conditions::{self, Condition, DiskPart};
use super::machine::Process;
use super::{agenda, clock, process, random};

const JOB_TIME: Duration = Duration::from_micros(200);
/// Now and then a job takes far longer, which changes the order of things.
const SLOW_JOB_CHANCE: f64 = 0.01;
const SLOW_JOB_TIME: Duration = Duration::from_millis(40);

#[derive(Clone)]
pub(super) struct SimulatedPool(Arc<Shared>);

struct Shared {
    process: Process,
    size: usize,
    /// How long a job takes, if this is a redo log's thread.
    sync_time: Option<Duration>,
    tenants: Mutex<BTreeMap<Tenant, Backlog>>,
}

#[derive(Default)]
struct Backlog {
    waiting: VecDeque<Job>,
    /// When the running jobs began, oldest first.
    running: Vec<Duration>,
}

impl SimulatedPool {
    pub fn new(process: Process, name: &str, size: usize, sync_time: Duration) -> Self {
        let sync_time = (name == LOG_THREAD).then_some(sync_time);
        Self(Arc::new(Shared { process, size, sync_time, tenants: Mutex::default() }))
    }

    fn start_next(&self, tenant: Tenant) {
        let mut tenants = self.0.tenants.lock();
        let backlog = tenants.entry(tenant).or_default();
        if backlog.running.len() < self.0.size
            && let Some(job) = backlog.waiting.pop_front()
        {
            let began = clock::now();
            backlog.running.push(began);
            let usual = self.0.sync_time.unwrap_or(JOB_TIME);
            let time = if random::chance(SLOW_JOB_CHANCE) { SLOW_JOB_TIME } else { usual };
            let pool = self.clone();
            agenda::after(random::about(time), move || pool.finish(tenant, began, job));
        }
    }

    fn is_held_up(&self, tenant: Tenant) -> bool {
        let machine = self.0.process.machine;
        let part = match tenant {
            _ if self.0.sync_time.is_some() => DiskPart::Log,
            Tenant::Space(_) => DiskPart::Stores,
            Tenant::Node | Tenant::PathChecks => DiskPart::All,
        };
        let causes = [
            Condition::Paused(machine),
            Condition::Stalled(machine, part),
            Condition::Stalled(machine, DiskPart::All),
        ];
        causes.into_iter().any(conditions::holds)
    }

    fn finish(self, tenant: Tenant, began: Duration, job: Job) {
        let process = self.0.process;
        if !process::is_alive(process) {
            return std::mem::forget((self, job));
        } else if self.is_held_up(tenant) {
            return conditions::when_lifted(move || self.finish(tenant, began, job));
        }
        process::enter(Some(process), job);
        if let Some(backlog) = self.0.tenants.lock().get_mut(&tenant) {
            let index = backlog.running.iter().position(|since| *since == began);
            backlog.running.remove(index.expect("it was running"));
        }
        self.start_next(tenant);
        process::wake(process.machine);
    }
}

impl Executor for SimulatedPool {
    fn submit(&self, tenant: Tenant, job: Job) {
        self.0.tenants.lock().entry(tenant).or_default().waiting.push_back(job);
        self.start_next(tenant);
    }

    fn is_stalled(&self, tenant: Tenant) -> bool {
        let youngest = self
            .0
            .tenants
            .lock()
            .get(&tenant)
            .and_then(|backlog| backlog.running.get(self.0.size - 1).copied());
        youngest.is_some_and(|began| clock::now() - began >= timing::STALL)
    }
}
