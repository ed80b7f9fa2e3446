//! A replica's store: opening, applying, checkpoints and closing. The child modules add the ways to read it.
//!
//! Locks are taken in this order: `writing`, `driver`, and then `state` or `off_heap_cache`. A reader that takes its
//! snapshot and the state under `driver` never sees a part of a batch.

mod archive;
mod export;
mod prefetched;
mod read;
mod scan;
mod upkeep;

use std::io;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tiergrid_api::{Problem, Tier, TypeName, Version};
use tracing::debug;

pub use self::archive::{ArchiveCursor, ArchiveSnapshot};
pub use self::export::{Export, Import};
pub use self::read::{Read, ReadReply};
pub use self::scan::Scan;
use self::upkeep::WarmUp;
use crate::apply::{Applied, Applier, Audience};
use crate::cache::{CacheKey, CachePriority};
use crate::catalog::{Revision, TypeSummary};
use crate::command::Command;
use crate::directory::Directory;
use crate::disk::Disk;
use crate::driver::OpenMode;
use crate::driver::memory::MemoryDriver;
use crate::driver::{Batch, Driver, ScanMode, View};
use crate::entry::Entry;
use crate::error::{Result, StoreError};
use crate::keys;
use crate::off_heap_cache::OffHeapCache;
use crate::space::Space;
use crate::state::{Head, State};
use crate::time::{Clock, WallTime};

/// How long closing waits for readers.
const CLOSE_WAIT_MAX: Duration = Duration::from_secs(10);
const CLOSE_PAUSE: Duration = Duration::from_millis(2);

/// One replica's data.
pub struct Store {
    space: Arc<Space>,
    directory: Directory,
    /// The file system of its files; `None` under the `memory` driver.
    disk: Option<Arc<Disk>>,
    /// Held for a whole apply, install, close or step of upkeep.
    writing: Mutex<WarmUp>,
    /// The off-heap cache. It changes only while `driver` is locked for writing.
    off_heap_cache: RwLock<Option<Arc<OffHeapCache>>>,
    /// `None` once closed. It is locked for writing from when the driver changes until `state` agrees with it.
    driver: RwLock<Option<Arc<dyn Driver>>>,
    /// Never locked for longer than a copy or a cache lookup takes.
    state: RwLock<Arc<State>>,
}

impl Store {
    /// Makes an empty store in a directory that has none. The `memory` driver leaves the directory alone.
    pub fn create(space: &Arc<Space>, path: &Path) -> Result<Arc<Self>> {
        let directory = Directory(path.to_owned());
        let settings = &space.policy().settings;
        let driver: Arc<dyn Driver> = match settings.is_in_memory() {
            true => MemoryDriver::new(space.new_map(), settings.compression()),
            false => directory.create(|data| space.open_on_disk(data, OpenMode::Create))?,
        };
        Self::new(space, directory, driver)
    }

    /// Opens a store as it was last flushed. A missing one is an error.
    pub fn open(space: &Arc<Space>, path: &Path) -> Result<Arc<Self>> {
        let directory = Directory(path.to_owned());
        let driver = space.open_on_disk(&directory.open()?, OpenMode::Existing)?;
        Self::new(space, directory, driver)
    }

    fn new(space: &Arc<Space>, directory: Directory, driver: Arc<dyn Driver>) -> Result<Arc<Self>> {
        let state = State::load(&*driver)?;
        let on_disk = driver.tier() == Tier::Disk;
        Ok(Arc::new(Self {
            space: space.clone(),
            disk: on_disk.then(|| space.engine.disks.watch(&directory.0)).transpose()?,
            directory,
            writing: Mutex::new(WarmUp::start(&state)),
            off_heap_cache: RwLock::new(
                space.policy().settings.off_heap_cache.threshold.map(|_| OffHeapCache::new(space, &state)),
            ),
            driver: RwLock::new(Some(driver)),
            state: RwLock::new(Arc::new(state)),
        }))
    }

    /// What it shares with the space's other stores on this node.
    pub fn space(&self) -> &Arc<Space> {
        &self.space
    }

    /// Makes room for a write that adds data, or returns the error to refuse it with. Call this before proposing: a
    /// committed write cannot be refused.
    pub fn admit(&self) -> Option<Problem> {
        self.disk_shortage().or_else(|| self.space.shortage_after_eviction())
    }

    /// The error for writes that add data, if memory or disk is short. This evicts nothing, and is cheap.
    pub fn shortage(&self) -> Option<Problem> {
        self.disk_shortage().or_else(|| self.space.shortage())
    }

    /// Whether its file system is known to hang, and no write is waiting for it yet. This does not block.
    pub fn is_hung_and_idle(&self) -> bool {
        self.driver.try_read().is_some_and(|driver| driver.as_ref().is_some_and(|driver| driver.is_hung()))
    }

    fn disk_shortage(&self) -> Option<Problem> {
        self.disk.as_ref()?.shortage().or_else(|| self.space.engine.disks.data_dir_shortage())
    }

    fn off_heap_cache(&self) -> Option<Arc<OffHeapCache>> {
        self.off_heap_cache.read().clone()
    }

    /// Calls `read` with the driver, unless that is being written or is closed. This does not wait.
    fn try_read_driver<T>(&self, read: impl FnOnce(&dyn Driver, &State) -> T) -> Option<T> {
        let driver = self.driver.try_read()?;
        Some(read(&**driver.as_ref()?, &self.state.read()))
    }

    /// Like [`Self::snapshot`], but of the off-heap cache if that is complete and `suffices`.
    fn snapshot_for(&self, suffices: impl FnOnce(&State) -> bool) -> Result<(Arc<dyn View>, Arc<State>)> {
        let driver = self.driver.read();
        let state = self.state.read().clone();
        let whole = driver.clone().ok_or(StoreError::Closed)?;
        let Some(off_heap_cache) = self.off_heap_cache() else { return Ok((whole.snapshot(), state)) };
        let qualifies = suffices(&state);
        let complete = off_heap_cache.is_complete();
        debug!(space = %self.space.name(), qualifies, complete, "a query meets the off-heap cache");
        Ok((if qualifies && complete { off_heap_cache.snapshot() } else { whole.snapshot() }, state))
    }

    /// The driver, and a state that is not ahead of it.
    fn current(&self) -> Result<(Arc<dyn Driver>, Arc<State>)> {
        let driver = self.driver.read();
        Ok((driver.clone().ok_or(StoreError::Closed)?, self.state.read().clone()))
    }

    /// A snapshot between two batches, and its state.
    pub(crate) fn snapshot(&self) -> Result<(Arc<dyn View>, Arc<State>)> {
        let driver = self.driver.read();
        Ok((driver.clone().ok_or(StoreError::Closed)?.snapshot(), self.state.read().clone()))
    }

    /// Applies committed commands, each with its log index, as one atomic write. It is durable only after a flush.
    ///
    /// `applied_state` is the caller's record of its log position, and is stored in the same write. Documents that a
    /// command's [`Audience`] will not see may be left unread.
    pub fn apply(
        &self,
        commands: impl IntoIterator<Item = (u64, Command, Audience)>,
        applied_state: &[u8],
    ) -> Result<Vec<Applied>> {
        let _writing = self.writing.lock();
        let (driver, state) = self.current()?;
        let off_heap_cache = self.off_heap_cache().filter(|cache| cache.is_complete());
        let mut applier = Applier::new(&self.space, &driver, off_heap_cache.as_deref(), State::clone(&state));
        let applied = commands
            .into_iter()
            .map(|(index, command, audience)| applier.command(index, command, audience))
            .collect::<Result<_>>()?;
        let (batch, state) = applier.finish(applied_state);
        self.publish(&*driver, &batch, state).map(|()| applied)
    }

    /// Writes a batch and makes it visible.
    ///
    /// Old values leave the entry cache before the driver shows a new one, and new values enter it only after the
    /// state is published. So a reader that has seen a part of the batch then finds all of it.
    fn publish(&self, driver: &dyn Driver, batch: &Batch, state: State) -> Result<()> {
        let cache = &self.space.entries;
        let policy = self.space.policy();
        let state = Arc::new(state);
        let entries = batch.rows.iter().filter(|(key, _)| keys::is_entry(key) && !self.is_in_memory());
        let entries = entries.map(|(stored, row)| (stored, CacheKey::new(state.owner, stored), row));
        let entries: Vec<_> =
            entries.map(|(stored, key, row)| (stored, key, row, cache.begin_write(key))).collect();
        let written = {
            let _changing = self.driver.write();
            driver
                .write(batch)
                .and_then(|()| self.update_off_heap_cache(batch, &state))
                .map(|()| *self.state.write() = state.clone())
        };
        for (stored, key, row, was_cached) in entries {
            let entry =
                row.value.as_ref().filter(|_| written.is_ok()).and_then(|value| Entry::decode(value).ok());
            let prioritized = entry.map(|entry| (policy.priority(&state, stored, &entry), entry));
            let kept = prioritized
                .filter(|(priority, _)| was_cached || row.fill_cache || *priority != CachePriority::Ordinary);
            cache.end_write(key, kept.map(|(priority, entry)| (entry, priority)));
        }
        written
    }

    /// Applies a batch to the off-heap cache, or starts a new cache if the batch changed which fields are cached.
    fn update_off_heap_cache(&self, batch: &Batch, after: &State) -> Result<()> {
        let Some(off_heap_cache) = self.off_heap_cache() else { return Ok(()) };
        if OffHeapCache::is_outdated(&self.state.read(), after) {
            *self.off_heap_cache.write() = Some(OffHeapCache::new(&self.space, after));
            return Ok(());
        }
        off_heap_cache.write(
            after,
            &batch.cleared,
            batch.rows.iter().map(|(key, row)| (&key[..], row.value.as_deref())),
        )
    }

    /// The `applied_state` of the last call of [`Self::apply`].
    pub fn applied_state(&self) -> Option<Vec<u8>> {
        self.state.read().applied_state.clone()
    }

    /// The applied state that the store would have after a crash.
    pub fn flushed_applied_state(&self) -> Result<Option<Vec<u8>>> {
        Ok(Head::decode(self.current()?.0.get_durable(keys::HEAD)?)?.1)
    }

    /// Returns once all that was applied is durable.
    pub fn flush(&self) -> Result<()> {
        self.current()?.0.flush()
    }

    /// Writes a checkpoint to the new directory `path`, and returns its applied state. It does not block writes.
    pub fn checkpoint(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        self.current()?.0.checkpoint(path)?;
        // The files were hard-linked, not read. Verify their checksums, so that corruption does not spread to a peer.
        let copy = self.space.engine.backend.open_read_only(path)?;
        copy.scan(&keys::all(), ScanMode::Bulk, &mut |_, _| Ok(true))?;
        // Writes went on meanwhile, so the applied state must be read from the checkpoint itself.
        Ok(Head::decode(copy.get(keys::HEAD)?)?.1)
    }

    /// Atomically and durably replaces the contents by a checkpoint, which is moved. It must be on the same file
    /// system.
    pub fn install(&self, checkpoint: &Path) -> Result<()> {
        self.replace_driver(|| {
            Head::decode(self.space.engine.backend.open_read_only(checkpoint)?.get(keys::HEAD)?)?;
            self.space.open_on_disk(&self.directory.adopt(checkpoint)?, OpenMode::Existing)
        })
    }

    fn replace_driver(&self, make: impl FnOnce() -> Result<Arc<dyn Driver>>) -> Result<()> {
        let mut warm_up = self.writing.lock();
        let (old_driver, old_state) = self.current()?;
        let driver = make()?;
        let state = Arc::new(State::load(&*driver)?);
        *warm_up = WarmUp::start(&state);
        let off_heap_cache = self.off_heap_cache().map(|_| OffHeapCache::new(&self.space, &state));
        {
            let mut changing = self.driver.write();
            *changing = Some(driver);
            *self.state.write() = state;
            *self.off_heap_cache.write() = off_heap_cache;
        }
        old_driver.discard();
        self.space.entries.forget(old_state.owner);
        Ok(())
    }

    /// Flushes, and closes the files once the reads in progress have ended. Later calls fail.
    pub fn close(&self) -> Result<()> {
        let closed = self.close_and_release(());
        self.forget_cached();
        closed
    }

    /// Like [`Self::close`]. `lock` is dropped as soon as no file is open, and not before, even if this gives up
    /// waiting for that. [`Self::forget_cached`] is left to the caller.
    pub fn close_and_release(&self, lock: impl Send + 'static) -> Result<()> {
        let _writing = self.writing.lock();
        let Some(driver) = self.driver.write().take() else { return Ok(()) };
        let flushed = driver.flush();
        let released = close_within_limit(driver, lock);
        *self.off_heap_cache.write() = None;
        released.and(flushed)
    }

    /// Frees the cached entries of a closed store. This takes as long as the cache is large.
    pub fn forget_cached(&self) {
        let owner = self.state.read().owner;
        self.space.entries.forget(owner);
    }

    /// The partition's time at the last command.
    pub fn clock(&self) -> Clock {
        self.state.read().head.clock
    }

    /// The primary's wall clock at that time.
    pub fn wall(&self) -> WallTime {
        self.state.read().head.wall
    }

    /// The number of the last effect.
    pub fn last_version(&self) -> Version {
        self.state.read().head.last_version
    }

    /// No lease or hold ends before this time. Reads use only [`Self::clock`], so from this time on the primary must
    /// commit a command before it reads. Each command ends some of the timers that are due, and advances this.
    pub fn next_timer(&self) -> Option<Clock> {
        self.state.read().head.next_timer
    }

    /// The revision of a type's declaration.
    pub fn type_revision(&self, name: &TypeName) -> Revision {
        self.state.read().types.get(name).map_or(Revision(0), |found| found.revision)
    }

    /// Every type, by name.
    pub fn types(&self) -> Vec<TypeSummary> {
        let state = self.state.read().clone();
        state.types.iter().map(|(name, found)| found.summary(name)).collect()
    }

    /// How many entries are stored.
    pub fn entries(&self) -> u64 {
        self.state.read().types.values().map(|found| found.entries).sum()
    }
}

/// Closes the driver and then drops `lock`. If that takes too long, it fails, and a thread goes on with it.
fn close_within_limit(driver: Arc<dyn Driver>, lock: impl Send + 'static) -> Result<()> {
    if Arc::strong_count(&driver) == 1 && driver.close_waiter().is_none() {
        drop((driver, lock));
        return Ok(());
    }
    let (sender, released) = mpsc::channel();
    std::thread::Builder::new().name("closing".into()).spawn(move || {
        close_after_readers(driver);
        drop(lock);
        sender.send(())
    })?;
    released
        .recv_timeout(CLOSE_WAIT_MAX)
        .map_err(|_| StoreError::Io(io::Error::other("a read keeps the store open")))
}

/// Waits until no reader has a handle to the driver, closes it, and returns once its files are closed.
///
/// This thread keeps its own handle until then, so that the slow closing does not fall to a reader.
fn close_after_readers(driver: Arc<dyn Driver>) {
    while Arc::strong_count(&driver) > 1 {
        std::thread::sleep(CLOSE_PAUSE);
    }
    let closed = driver.close_waiter();
    drop(driver);
    if let Some(closed) = closed {
        closed.wait();
    }
}
