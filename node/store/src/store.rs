//! A replica's store: its life, and the locks that order writers and readers.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tiergrid_api::{TypeName, Version};

use crate::apply::Writer;
use crate::cache::CacheKey;
use crate::directory::Directory;
use crate::driver::rocks::Rocks;
use crate::driver::{Batch, Driver, View};
use crate::error::{Result, StoreError};
use crate::state::{Head, State};
use crate::{Applied, Clock, Command, Engine, Entry, Revision, TypeSummary, WallTime, keys};

/// Closing waits for readers in this many pauses at most.
const CLOSE_PAUSES_MAX: u32 = 5000;
const CLOSE_PAUSE: Duration = Duration::from_millis(2);

/// One replica's data.
pub struct Store {
    pub(crate) engine: Arc<Engine>,
    directory: Directory,
    /// Held for a whole apply, install or close.
    writing: Mutex<()>,
    /// `None` once closed. It is locked for writing from when the driver changes until `state` agrees with it.
    driver: RwLock<Option<Arc<dyn Driver>>>,
    /// Never locked for longer than a copy or a cache lookup takes.
    pub(crate) state: RwLock<Arc<State>>,
}

impl Store {
    /// Makes an empty store in a directory that has none.
    pub fn create(engine: &Arc<Engine>, path: &Path) -> Result<Arc<Self>> {
        let directory = Directory(path.to_owned());
        let driver = directory.create(|data| Rocks::open(&engine.rocks, data, true))?;
        Self::new(engine, directory, driver)
    }

    /// Opens a store as it was last flushed. A missing one is an error.
    pub fn open(engine: &Arc<Engine>, path: &Path) -> Result<Arc<Self>> {
        let directory = Directory(path.to_owned());
        let driver = Rocks::open(&engine.rocks, &directory.open()?, false)?;
        Self::new(engine, directory, driver)
    }

    fn new(engine: &Arc<Engine>, directory: Directory, driver: Arc<dyn Driver>) -> Result<Arc<Self>> {
        let state = RwLock::new(Arc::new(State::load(&*driver)?));
        Ok(Arc::new(Self {
            engine: engine.clone(),
            directory,
            writing: Mutex::new(()),
            driver: RwLock::new(Some(driver)),
            state,
        }))
    }

    /// The driver, and a state that is not ahead of it.
    pub(crate) fn latest(&self) -> Result<(Arc<dyn Driver>, Arc<State>)> {
        let driver = self.driver.read();
        Ok((driver.clone().ok_or(StoreError::Closed)?, self.state.read().clone()))
    }

    /// The contents between two batches.
    pub(crate) fn snapshot(&self) -> Result<(Arc<dyn View>, Arc<State>)> {
        let driver = self.driver.read();
        Ok((driver.clone().ok_or(StoreError::Closed)?.snapshot(), self.state.read().clone()))
    }

    /// Applies committed commands, each with its log index, as one atomic write together with `mark`.
    pub fn apply(
        &self,
        commands: impl IntoIterator<Item = (u64, Command)>,
        mark: &[u8],
    ) -> Result<Vec<Applied>> {
        let _writing = self.writing.lock();
        let (driver, state) = self.latest()?;
        let mut writer = Writer::new(&self.engine, &driver, State::clone(&state));
        let applied = commands
            .into_iter()
            .map(|(index, command)| writer.command(index, command))
            .collect::<Result<_>>()?;
        let (batch, state) = writer.finish(mark);
        self.publish(&*driver, &batch, state).map(|()| applied)
    }

    /// Every old value leaves the cache before the driver shows a new one, and new values enter it only after
    /// the state is published. So whoever has seen a part of the batch then finds all of it.
    fn publish(&self, driver: &dyn Driver, batch: &Batch, state: State) -> Result<()> {
        let cache = &self.engine.entries;
        let entries = batch.rows.iter().filter(|(key, _)| keys::is_entry(key));
        let entries = entries.map(|(key, row)| (CacheKey::new(state.owner, key), row));
        let entries: Vec<_> = entries.map(|(key, row)| (key, row, cache.begin_write(key))).collect();
        let written = {
            let _changing = self.driver.write();
            driver.write(batch).map(|()| std::mem::replace(&mut *self.state.write(), Arc::new(state)))
        };
        for (key, row, was_cached) in entries {
            let kept = row.value.as_ref().filter(|_| written.is_ok() && (was_cached || row.hot));
            cache.end_write(key, kept.and_then(|stored| Entry::decode(stored).ok()));
        }
        written.map(drop)
    }

    /// The mark of the last apply.
    pub fn mark(&self) -> Option<Vec<u8>> {
        self.state.read().mark.clone()
    }

    /// The mark that the store would have after a crash.
    pub fn flushed_mark(&self) -> Result<Option<Vec<u8>>> {
        Ok(Head::decode(self.latest()?.0.get_durable(keys::HEAD)?)?.1)
    }

    /// Returns once all that was applied is durable.
    pub fn flush(&self) -> Result<()> {
        self.latest()?.0.flush()
    }

    /// Puts the contents into plain files in the new directory `path`, and gives their mark. Applying goes on.
    pub fn checkpoint(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        Ok(Head::decode(self.latest()?.0.checkpoint(path, keys::HEAD)?)?.1)
    }

    /// Replaces the contents, atomically and durably, by a checkpoint on the same file system, which is moved.
    pub fn install(&self, checkpoint: &Path) -> Result<()> {
        let _writing = self.writing.lock();
        let (old_driver, old_state) = self.latest()?;
        Head::decode(Rocks::peek(&self.engine.rocks, checkpoint, keys::HEAD)?)?;
        let driver: Arc<dyn Driver> =
            Rocks::open(&self.engine.rocks, &self.directory.adopt(checkpoint)?, false)?;
        let state = Arc::new(State::load(&*driver)?);
        {
            let mut changing = self.driver.write();
            (*changing, *self.state.write()) = (Some(driver), state);
        }
        old_driver.discard();
        self.engine.entries.forget(old_state.owner);
        Ok(())
    }

    /// Flushes, and lets go of the directory once the reads in progress have ended. Later calls fail.
    pub fn close(&self) -> Result<()> {
        let _writing = self.writing.lock();
        let Some(driver) = self.driver.write().take() else { return Ok(()) };
        let owner = self.state.read().owner;
        self.engine.entries.forget(owner);
        let flushed = driver.flush();
        for _ in 0..CLOSE_PAUSES_MAX {
            if Arc::strong_count(&driver) == 1 {
                return flushed;
            }
            std::thread::sleep(CLOSE_PAUSE);
        }
        Err(StoreError::Io("a read keeps the store open".to_owned()))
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

    /// No lease or hold ends before this. Reads go by [`Self::clock`] alone, so from then on the primary must
    /// commit a command before it reads. Each command reaps some of what is due, and moves this on.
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
