//! Keeping a path that hangs from holding what all RocksDBs share: their background threads and write buffers.
//!
//! The RocksDBs of one space on one file system make a *shelf*, and hang together. Any call to one of them may then
//! never return, so shared code only reads their [`Vitals`]. Those are written by a *survey*, on a thread that may be
//! lost for as long. Time is counted in the rounds of [`Engine::check_for_hangs`].

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use rocksdb::properties::{self, PropName};
use tiergrid_api::SpaceName;

use super::statistics::Figures;
use super::{Rocks, Shared};
use crate::{Engine, Space, sys};

/// A survey or a flush that lasts for so many rounds hangs.
const HUNG_ROUNDS: u64 = 4;
/// Compactions are long by nature.
const COMPACTION_ROUNDS_MAX: u64 = 60;
/// An idle RocksDB may begin a periodic compaction, so all are asked this often.
const FULL_SURVEY_ROUNDS: u64 = 60;
/// Each of RocksDB's two pools grows by no more than this.
const HELD_THREADS_MAX: usize = 256;
const HELD_WRITE_PAUSE: Duration = Duration::from_millis(20);

/// What is known of one RocksDB. It lasts until that has closed.
pub(super) struct Vitals {
    path: PathBuf,
    /// The most flushes, and the most compactions, that it runs at once.
    jobs: usize,
    /// Whether it may have jobs, or has changed since it was surveyed.
    is_active: AtomicBool,
    /// Whether one of its jobs, or its closing, has lasted too long.
    is_stuck: AtomicBool,
    /// About what its write buffers hold.
    buffered: AtomicUsize,
    /// The set of files and buffers that its running jobs have yet to change, and the round since which that is so.
    waiting: Mutex<Option<(u64, u64)>>,
    pub figures: Mutex<Figures>,
}

impl Vitals {
    pub fn new(path: PathBuf, jobs: usize) -> Arc<Self> {
        let (is_stuck, buffered, waiting, figures) = Default::default();
        Arc::new(Self { path, jobs, is_active: true.into(), is_stuck, buffered, waiting, figures })
    }

    /// Call this after whatever may start a job, and before it too if it waits for that.
    pub fn note_work(&self, bytes: usize) {
        self.buffered.fetch_add(bytes, Relaxed);
        self.is_active.store(true, Relaxed);
    }

    /// Notes what its jobs are working on, if it has any, and for how many rounds they may.
    fn note_jobs(&self, state: Option<u64>, round: u64, rounds_max: u64) {
        let mut waiting = self.waiting.lock();
        *waiting = state.map(|state| waiting.filter(|(at, _)| *at == state).unwrap_or((state, round)));
        self.is_stuck.store(waiting.is_some_and(|(_, since)| round >= since + rounds_max), Relaxed);
    }
}

pub(super) struct Shelf {
    /// Tells a space from an earlier one of its name.
    space: Weak<Space>,
    name: SpaceName,
    device: u64,
    members: Mutex<Vec<(Weak<Rocks>, Weak<Vitals>)>>,
    /// The round in which the survey began that is under way.
    surveyed_since: Mutex<Option<u64>>,
    /// Whether a survey hangs.
    is_hung: AtomicBool,
    /// Whether its flushes hang while write buffers are scarce.
    is_crowding: AtomicBool,
    /// Held while one of its RocksDBs is called to free write buffers.
    pub flushing: Mutex<()>,
    pub leftovers: super::pinned::Leftovers,
}

impl Shelf {
    pub fn add(&self, rocks: &Arc<Rocks>) {
        let mut members = self.members.lock();
        members.retain(|(_, vitals)| vitals.strong_count() > 0);
        members.push((Arc::downgrade(rocks), Arc::downgrade(&rocks.vitals)));
    }

    pub fn members(&self) -> Vec<(Weak<Rocks>, Arc<Vitals>)> {
        let members = self.members.lock();
        members.iter().filter_map(|(rocks, vitals)| Some((rocks.clone(), vitals.upgrade()?))).collect()
    }

    pub fn is_hung(&self) -> bool {
        self.is_hung.load(Relaxed)
    }

    /// Writes go to memory, so they would go on until that is gone, and nobody would notice why.
    pub fn await_health(&self) {
        while self.is_hung() || self.is_crowding.load(Relaxed) {
            std::thread::sleep(HELD_WRITE_PAUSE);
        }
    }

    /// This blocks for as long as the path hangs, unless another survey does already.
    fn survey(&self, shared: &Shared, is_full: bool) {
        let round = shared.shelves.round.load(Relaxed);
        match &mut *self.surveyed_since.lock() {
            Some(_) => return,
            vacant => *vacant = Some(round),
        }
        let members = self.members();
        if let Some((_, vitals)) = members.get(round as usize % members.len().max(1)) {
            // A network file system answers this from its server. A failure shows at the next write.
            let _ = std::fs::File::open(&vitals.path).and_then(|dir| sys::disk_space(&dir));
        }
        for (rocks, vitals) in members {
            if vitals.is_active.swap(false, Relaxed) || is_full {
                match rocks.upgrade() {
                    Some(rocks) => rocks.survey(round),
                    None => {
                        vitals.note_work(0);
                        vitals.note_jobs(Some(u64::MAX), round, HUNG_ROUNDS);
                    }
                }
            }
        }
        let mut since = self.surveyed_since.lock();
        *since = None;
        self.is_hung.store(false, Relaxed);
    }

    /// For how many rounds its survey has lasted.
    fn judge(&self, round: u64) -> u64 {
        let since = self.surveyed_since.lock();
        let rounds = since.map_or(0, |since| round.saturating_sub(since));
        self.is_hung.store(rounds >= HUNG_ROUNDS, Relaxed);
        rounds
    }
}

impl Rocks {
    pub(super) fn number(&self, property: &PropName) -> u64 {
        self.db.property_int_value(property).ok().flatten().unwrap_or(0)
    }

    fn survey(&self, round: u64) {
        let vitals = &self.vitals;
        // It counts as active for as long as it does not answer.
        vitals.is_active.store(true, Relaxed);
        let state = self.number(properties::CURRENT_SUPER_VERSION_NUMBER);
        vitals.is_active.store(false, Relaxed);
        let has = |property| self.number(property) > 0;
        let is_waiting = has(properties::MEM_TABLE_FLUSH_PENDING) || has(properties::COMPACTION_PENDING);
        let flushes = has(properties::NUM_RUNNING_FLUSHES);
        let compacts = has(properties::NUM_RUNNING_COMPACTIONS);
        let rounds_max = if flushes { HUNG_ROUNDS } else { COMPACTION_ROUNDS_MAX };
        vitals.note_jobs((flushes || compacts).then_some(state), round, rounds_max);
        vitals.buffered.store(self.number(properties::CUR_SIZE_ALL_MEM_TABLES) as usize, Relaxed);
        if is_waiting || flushes || compacts {
            vitals.note_work(0);
        }
        self.take_figures();
    }
}

#[derive(Default)]
pub(super) struct Shelves {
    all: Mutex<Vec<Weak<Shelf>>>,
    pub round: AtomicU64,
}

impl Shelves {
    pub fn of(&self, space: &Arc<Space>, device: u64) -> Arc<Shelf> {
        let mut all = self.all.lock();
        let name = space.name.clone();
        let space = Arc::downgrade(space);
        all.retain(|shelf| shelf.strong_count() > 0);
        let known =
            all.iter().filter_map(Weak::upgrade).find(|it| it.space.ptr_eq(&space) && it.device == device);
        known.unwrap_or_else(|| {
            let (members, surveyed_since, is_hung, is_crowding, flushing, leftovers) = Default::default();
            let shelf = Arc::new(Shelf {
                space,
                name,
                device,
                members,
                surveyed_since,
                is_hung,
                is_crowding,
                flushing,
                leftovers,
            });
            all.push(Arc::downgrade(&shelf));
            shelf
        })
    }

    pub fn all(&self) -> Vec<Arc<Shelf>> {
        self.all.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl Shared {
    /// Starts to survey every shelf. The channel closes when that is done.
    pub(super) fn start_surveys(self: &Arc<Self>, is_full: bool) -> mpsc::Receiver<()> {
        let round = self.shelves.round.load(Relaxed);
        let shelves = self.shelves.all();
        let (late, mut due): (Vec<_>, Vec<_>) = shelves.into_iter().partition(|shelf| shelf.judge(round) > 0);
        // One thread serves all, but for those on a file system where a survey is late: they may be next.
        let suspect = due.extract_if(.., |shelf| late.iter().any(|other| other.device == shelf.device));
        let mut tours: Vec<_> = suspect.map(|shelf| vec![shelf]).collect();
        tours.push(due);
        let (under_way, done) = mpsc::channel();
        for tour in tours.into_iter().filter(|tour| !tour.is_empty()) {
            let shared = self.clone();
            let under_way = under_way.clone();
            // Without a thread there is no survey in this round.
            let _ = std::thread::Builder::new().name("surveying".into()).spawn(move || {
                tour.into_iter().for_each(|shelf| shelf.survey(&shared, is_full));
                drop(under_way);
            });
        }
        done
    }

    /// Gives the other shelves as many threads and write buffers as those that hang may hold.
    fn make_up_for_hangs(&self) {
        let is_scarce = self.memtables.get_usage() > self.memtable_bytes;
        let mut stated_jobs = 0;
        let mut held_threads = 0;
        let mut held_bytes = 0;
        for shelf in self.shelves.all() {
            let members = shelf.members();
            let each = || members.iter().map(|(_, vitals)| vitals);
            let is_stuck = each().any(|vitals| vitals.is_stuck.load(Relaxed));
            let buffered: usize = each().map(|vitals| vitals.buffered.load(Relaxed)).sum();
            shelf.is_crowding.store(is_stuck && is_scarce && buffered > self.memtable_bytes / 2, Relaxed);
            stated_jobs = each().map(|vitals| vitals.jobs).fold(stated_jobs, usize::max);
            if is_stuck || shelf.is_hung() {
                // A disk that is only slow must not be given a thread for every job that waits.
                let holds = |vitals: &&Arc<Vitals>| match shelf.is_hung() {
                    true => vitals.is_active.load(Relaxed),
                    false => vitals.is_stuck.load(Relaxed),
                };
                held_threads += each().filter(holds).map(|vitals| vitals.jobs).sum::<usize>();
                held_bytes += buffered;
            }
        }
        self.memtables.set_buffer_size(self.memtable_bytes + held_bytes.min(self.memtable_bytes));
        self.size_pools(stated_jobs, held_threads.min(HELD_THREADS_MAX));
    }
}

impl Engine {
    /// How often [`Self::check_for_hangs`] is to be called.
    pub const HANG_CHECK_INTERVAL: Duration = Duration::from_millis(500);

    /// Looks for paths that hang, and keeps them from holding up other spaces. It does not block.
    pub fn check_for_hangs(&self) {
        let round = self.rocks.shelves.round.fetch_add(1, Relaxed) + 1;
        self.rocks.start_surveys(round.is_multiple_of(FULL_SURVEY_ROUNDS));
        self.rocks.make_up_for_hangs();
    }

    /// The open spaces that have files on a path that does not answer.
    pub fn hung_spaces(&self) -> BTreeSet<SpaceName> {
        let hung = self.rocks.shelves.all().into_iter().filter(|shelf| shelf.is_hung());
        hung.map(|shelf| shelf.name.clone()).collect()
    }
}
