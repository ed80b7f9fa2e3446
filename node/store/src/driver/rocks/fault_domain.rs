//! Keeps a file system that hangs from exhausting what all RocksDBs share: background threads and write buffers.
//!
//! The RocksDBs of one space on one file system form a [`FaultDomain`]: they hang together. Any call to one of them
//! may then never return, so shared code only reads their [`DbHealth`]. A *survey* updates that by querying each
//! RocksDB, on a thread of its own that may hang with it.
//!
//! Time is counted in *rounds*, which are calls of [`SharedResources::check_for_hangs`].

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use rocksdb::properties::{self, PropName};
use tiergrid_api::SpaceName;

use super::snapshot::ReleaseQueue;
use super::statistics::DbStats;
use super::{RocksDriver, SharedResources};
use crate::sys;

/// A survey or a flush that lasts this many rounds counts as hung.
const HUNG_ROUNDS: u64 = 4;
/// The same for compactions, which normally take long.
const COMPACTION_ROUNDS_MAX: u64 = 60;
/// An idle RocksDB may begin a periodic compaction, so all are asked this often.
const FULL_SURVEY_ROUNDS: u64 = 60;
/// Each of RocksDB's two pools grows by no more than this.
const HELD_THREADS_MAX: usize = 256;
/// Stands for the super version of a RocksDB that is closing, so that a close that hangs counts as a stuck job.
const CLOSING: u64 = u64::MAX;
const HELD_WRITE_PAUSE: Duration = Duration::from_millis(20);

/// What the last survey found of one RocksDB. It lives until that RocksDB has finished closing.
pub(super) struct DbHealth {
    path: PathBuf,
    /// The most flushes, and the most compactions, that it runs at once.
    jobs: usize,
    /// Whether it may have jobs, or has changed since it was surveyed.
    is_active: AtomicBool,
    /// Whether one of its jobs, or its closing, has lasted too long.
    is_stuck: AtomicBool,
    /// The approximate size of its write buffers.
    buffered: AtomicUsize,
    running: Mutex<Option<RunningJobs>>,
    pub db_stats: Mutex<DbStats>,
}

/// Background jobs that were found running.
#[derive(Clone, Copy)]
struct RunningJobs {
    /// RocksDB's super version, which changes whenever a flush or compaction finishes.
    super_version: u64,
    /// The round in which the jobs were first found running at that super version.
    since_round: u64,
}

impl DbHealth {
    pub fn new(path: PathBuf, jobs: usize) -> Arc<Self> {
        Arc::new(Self {
            path,
            jobs,
            is_active: AtomicBool::new(true),
            is_stuck: AtomicBool::new(false),
            buffered: AtomicUsize::new(0),
            running: Mutex::default(),
            db_stats: Mutex::default(),
        })
    }

    /// Call this after any call that may start a background job, and also before one that waits for the job.
    pub fn note_work(&self, bytes: usize) {
        self.buffered.fetch_add(bytes, Relaxed);
        self.is_active.store(true, Relaxed);
    }

    /// Records the super version if jobs are running. They are stuck once it is unchanged for `rounds_max` rounds.
    fn note_jobs(&self, super_version: Option<u64>, round: u64, rounds_max: u64) {
        let mut running = self.running.lock();
        *running = super_version.map(|super_version| {
            running
                .filter(|jobs| jobs.super_version == super_version)
                .unwrap_or(RunningJobs { super_version, since_round: round })
        });
        self.is_stuck.store(running.is_some_and(|jobs| round >= jobs.since_round + rounds_max), Relaxed);
    }
}

/// Identifies a space on this node. A space that is dropped and created again gets a new identity.
#[derive(Clone, PartialEq, Eq)]
pub struct SpaceIdentity {
    pub name: SpaceName,
    instance: u64,
}

impl SpaceIdentity {
    pub fn new(name: SpaceName) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self { name, instance: NEXT.fetch_add(1, Relaxed) }
    }
}

/// The RocksDBs of one space on one file system.
pub(super) struct FaultDomain {
    space: SpaceIdentity,
    device: u64,
    members: Mutex<Vec<(Weak<RocksDriver>, Weak<DbHealth>)>>,
    /// The round in which the running survey began, if there is one.
    surveyed_since: Mutex<Option<u64>>,
    /// Whether a survey hangs.
    is_hung: AtomicBool,
    /// Whether its jobs are stuck while it holds much of the scarce write buffer memory.
    is_hogging_memtables: AtomicBool,
    /// Held while one of its RocksDBs is called to free write buffers.
    pub flushing: Mutex<()>,
    pub release_queue: ReleaseQueue,
}

impl FaultDomain {
    pub fn add(&self, rocks: &Arc<RocksDriver>) {
        let mut members = self.members.lock();
        members.retain(|(_, health)| health.strong_count() > 0);
        members.push((Arc::downgrade(rocks), Arc::downgrade(&rocks.health)));
    }

    pub fn members(&self) -> Vec<(Weak<RocksDriver>, Arc<DbHealth>)> {
        let members = self.members.lock();
        members.iter().filter_map(|(rocks, health)| Some((rocks.clone(), health.upgrade()?))).collect()
    }

    pub fn is_hung(&self) -> bool {
        self.is_hung.load(Relaxed)
    }

    /// Blocks while the domain hangs. Writes go only to memory, so they would otherwise succeed until that runs out.
    pub fn wait_until_writable(&self) {
        while self.is_hung() || self.is_hogging_memtables.load(Relaxed) {
            std::thread::sleep(HELD_WRITE_PAUSE);
        }
    }

    /// Surveys the members, unless a survey is already running. This blocks for as long as the file system hangs.
    fn survey(&self, shared: &SharedResources, is_full: bool) {
        let round = shared.domains.round.load(Relaxed);
        match &mut *self.surveyed_since.lock() {
            Some(_) => return,
            idle => *idle = Some(round),
        }
        let members = self.members();
        if let Some((_, health)) = members.get(round as usize % members.len().max(1)) {
            // A network file system answers this from its server. A failure shows at the next write.
            let _ = std::fs::File::open(&health.path).and_then(|dir| sys::disk_space(&dir));
        }
        for (rocks, health) in members {
            if health.is_active.swap(false, Relaxed) || is_full {
                match rocks.upgrade() {
                    Some(rocks) => rocks.survey(round),
                    None => {
                        health.note_work(0);
                        health.note_jobs(Some(CLOSING), round, HUNG_ROUNDS);
                    }
                }
            }
        }
        let mut since = self.surveyed_since.lock();
        *since = None;
        self.is_hung.store(false, Relaxed);
    }

    /// Marks the domain as hung if its survey is overdue. Returns how many rounds that survey has lasted.
    fn update_hung(&self, round: u64) -> u64 {
        let since = self.surveyed_since.lock();
        let rounds = since.map_or(0, |since| round.saturating_sub(since));
        self.is_hung.store(rounds >= HUNG_ROUNDS, Relaxed);
        rounds
    }
}

impl RocksDriver {
    pub(super) fn int_property(&self, property: &PropName) -> u64 {
        self.db.property_int_value(property).ok().flatten().unwrap_or(0)
    }

    fn survey(&self, round: u64) {
        let health = &self.health;
        // It counts as active for as long as it does not answer.
        health.is_active.store(true, Relaxed);
        let super_version = self.int_property(properties::CURRENT_SUPER_VERSION_NUMBER);
        health.is_active.store(false, Relaxed);
        let has = |property| self.int_property(property) > 0;
        let is_waiting = has(properties::MEM_TABLE_FLUSH_PENDING) || has(properties::COMPACTION_PENDING);
        let flushes = has(properties::NUM_RUNNING_FLUSHES);
        let compacts = has(properties::NUM_RUNNING_COMPACTIONS);
        let rounds_max = if flushes { HUNG_ROUNDS } else { COMPACTION_ROUNDS_MAX };
        health.note_jobs((flushes || compacts).then_some(super_version), round, rounds_max);
        health.buffered.store(self.int_property(properties::CUR_SIZE_ALL_MEM_TABLES) as usize, Relaxed);
        if is_waiting || flushes || compacts {
            health.note_work(0);
        }
        self.refresh_stats();
    }
}

#[derive(Default)]
pub(super) struct FaultDomains {
    all: Mutex<Vec<Weak<FaultDomain>>>,
    pub round: AtomicU64,
}

impl FaultDomains {
    pub fn find_or_add(&self, space: &SpaceIdentity, device: u64) -> Arc<FaultDomain> {
        let mut all = self.all.lock();
        all.retain(|domain| domain.strong_count() > 0);
        let known = all.iter().filter_map(Weak::upgrade).find(|it| it.space == *space && it.device == device);
        known.unwrap_or_else(|| {
            let domain = Arc::new(FaultDomain {
                space: space.clone(),
                device,
                members: Mutex::default(),
                surveyed_since: Mutex::default(),
                is_hung: AtomicBool::new(false),
                is_hogging_memtables: AtomicBool::new(false),
                flushing: Mutex::default(),
                release_queue: ReleaseQueue::default(),
            });
            all.push(Arc::downgrade(&domain));
            domain
        })
    }

    pub fn all(&self) -> Vec<Arc<FaultDomain>> {
        self.all.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl SharedResources {
    /// Starts a new round. It does not block.
    pub fn check_for_hangs(self: &Arc<Self>) {
        let round = self.domains.round.fetch_add(1, Relaxed) + 1;
        self.start_surveys(round.is_multiple_of(FULL_SURVEY_ROUNDS));
        self.compensate_for_hangs();
    }

    pub fn hung_spaces(&self) -> BTreeSet<SpaceName> {
        let hung = self.domains.all().into_iter().filter(|domain| domain.is_hung());
        hung.map(|domain| domain.space.name.clone()).collect()
    }

    /// Starts to survey every domain. The channel closes when all have finished.
    pub(super) fn start_surveys(self: &Arc<Self>, is_full: bool) -> mpsc::Receiver<()> {
        let round = self.domains.round.load(Relaxed);
        let domains = self.domains.all();
        let (late, mut due): (Vec<_>, Vec<_>) =
            domains.into_iter().partition(|domain| domain.update_hung(round) > 0);
        // One thread surveys all domains. But one that shares a file system with a late survey may hang too, so it
        // gets its own.
        let suspect = due.extract_if(.., |domain| late.iter().any(|other| other.device == domain.device));
        let mut batches: Vec<_> = suspect.map(|domain| vec![domain]).collect();
        batches.push(due);
        let (under_way, done) = mpsc::channel();
        for batch in batches.into_iter().filter(|batch| !batch.is_empty()) {
            let shared = self.clone();
            let under_way = under_way.clone();
            // Without a thread there is no survey in this round.
            let _ = std::thread::Builder::new().name("surveying".into()).spawn(move || {
                batch.into_iter().for_each(|domain| domain.survey(&shared, is_full));
                drop(under_way);
            });
        }
        done
    }

    /// Grows the thread pools and the write buffer limit by what hung domains hold, so that the others keep their
    /// share.
    fn compensate_for_hangs(&self) {
        let is_scarce = self.memtables.get_usage() > self.memtable_bytes;
        let mut stated_jobs = 0;
        let mut held_threads = 0;
        let mut held_bytes = 0;
        for domain in self.domains.all() {
            let members = domain.members();
            let each = || members.iter().map(|(_, health)| health);
            let is_stuck = each().any(|health| health.is_stuck.load(Relaxed));
            let buffered: usize = each().map(|health| health.buffered.load(Relaxed)).sum();
            domain
                .is_hogging_memtables
                .store(is_stuck && is_scarce && buffered > self.memtable_bytes / 2, Relaxed);
            stated_jobs = each().map(|health| health.jobs).fold(stated_jobs, usize::max);
            if is_stuck || domain.is_hung() {
                // A disk that is only slow must not be given a thread for every job that waits.
                let holds = |health: &&Arc<DbHealth>| match domain.is_hung() {
                    true => health.is_active.load(Relaxed),
                    false => health.is_stuck.load(Relaxed),
                };
                held_threads += each().filter(holds).map(|health| health.jobs).sum::<usize>();
                held_bytes += buffered;
            }
        }
        self.memtables.set_buffer_size(self.memtable_bytes + held_bytes.min(self.memtable_bytes));
        self.size_pools(stated_jobs, held_threads.min(HELD_THREADS_MAX));
    }
}
