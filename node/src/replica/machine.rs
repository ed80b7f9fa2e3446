//! A [`Store`] as the state machine of a Raft group.

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tiergrid_api::codec;
use tiergrid_cluster::replication::{
    Answer, Committed, FileReceiver, FileSource, Machine, SnapshotSink, SnapshotSource,
};
use tiergrid_cluster::{LogIndex, files};
use tiergrid_store::{Command, Frozen, Store, StoreError};

use super::Surroundings;
use super::history::History;

/// The start of the names of checkpoints that are being sent or received.
const IN_TRANSIT: &str = "in-transit-";
/// How long, and for how many verify commands, the contents are kept for a digest.
const FROZEN_AGE_MAX: Duration = Duration::from_secs(60);
const FROZEN_MAX: usize = 4;

/// Its answer to a command is the `Vec` of the requests' replies.
#[derive(Clone)]
pub struct StoreMachine(Arc<Inner>);

struct Inner {
    store: Arc<Store>,
    history: History,
    dir: PathBuf,
    frozen: Mutex<VecDeque<(LogIndex, Instant, Arc<Frozen>)>>,
    damaged: AtomicBool,
    closing: AtomicBool,
}

impl StoreMachine {
    pub fn open(surroundings: &Surroundings, dir: &Path, create: bool) -> io::Result<Self> {
        let engine = &surroundings.engine;
        let store = if create { Store::create(engine, dir)? } else { Store::open(engine, dir)? };
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(IN_TRANSIT) {
                files::remove(&entry.path())?;
            }
        }
        let (frozen, damaged, closing) = Default::default();
        let history = History::new(surroundings.histories.clone(), store.last_version());
        Ok(Self(Arc::new(Inner { store, history, dir: dir.to_owned(), frozen, damaged, closing })))
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.0.store
    }

    pub fn history(&self) -> &History {
        &self.0.history
    }

    /// Whether the store has reported damage. Raft passes on only the text of an error.
    pub fn is_damaged(&self) -> bool {
        self.0.damaged.load(Ordering::Relaxed)
    }

    pub fn is_closing(&self) -> bool {
        self.0.closing.load(Ordering::Relaxed)
    }

    pub fn close(&self) -> io::Result<()> {
        self.0.closing.store(true, Ordering::Relaxed);
        self.0.frozen.lock().clear();
        Ok(self.0.store.close()?)
    }

    /// The contents at a recent verify command.
    pub fn frozen(&self, index: LogIndex) -> Option<Arc<Frozen>> {
        self.0.frozen.lock().iter().find(|(at, ..)| *at == index).map(|(.., frozen)| frozen.clone())
    }

    /// Lets go of old events, and of frozen contents that nobody will ask for, which keep old data from being
    /// compacted.
    pub fn tidy(&self) {
        self.0.history.trim();
        self.0.frozen.lock().retain(|(_, since, _)| since.elapsed() < FROZEN_AGE_MAX);
    }

    fn watched<T>(&self, outcome: Result<T, StoreError>) -> io::Result<T> {
        if matches!(outcome, Err(StoreError::Damaged(_))) {
            self.0.damaged.store(true, Ordering::Relaxed);
        }
        Ok(outcome?)
    }

    fn in_transit(&self) -> PathBuf {
        self.0.dir.join(format!("{IN_TRANSIT}{:016x}", rand::random::<u64>()))
    }
}

impl Machine for StoreMachine {
    fn apply(&self, commands: Vec<Committed>, mark: &[u8]) -> io::Result<Vec<Answer>> {
        let decoded = commands
            .iter()
            .map(|committed| Ok((committed.index.0, codec::decode::<Command>(&committed.command)?)));
        let decoded = self.watched(decoded.collect::<Result<Vec<_>, StoreError>>())?;
        let applied = self.watched(self.0.store.apply(decoded, mark))?;
        let answers = commands.iter().zip(applied).map(|(committed, applied)| {
            if let Some(frozen) = applied.frozen {
                let mut kept = self.0.frozen.lock();
                if kept.len() == FROZEN_MAX {
                    kept.pop_front();
                }
                kept.extend(
                    (!self.is_closing()).then(|| (committed.index, Instant::now(), Arc::new(frozen))),
                );
            }
            self.0.history.record(applied.effects);
            Box::new(applied.replies) as Answer
        });
        let answers = answers.collect();
        self.0.history.skip_to(self.0.store.last_version());
        Ok(answers)
    }

    fn mark(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.store.mark())
    }

    fn durable_mark(&self) -> io::Result<Option<Vec<u8>>> {
        self.watched(self.0.store.flushed_mark())
    }

    fn flush(&self) -> io::Result<()> {
        self.watched(self.0.store.flush())
    }

    fn snapshot(&self) -> io::Result<Box<dyn SnapshotSource>> {
        let fill = |dir: &Path| {
            self.watched(self.0.store.checkpoint(dir))?
                .ok_or_else(|| io::Error::other("nothing is applied yet"))
        };
        Ok(Box::new(FileSource::new(self.in_transit(), fill)?))
    }

    fn receive(&self, _: &[u8]) -> io::Result<Box<dyn SnapshotSink>> {
        Ok(Box::new(Checkpoint { machine: self.clone(), files: FileReceiver::new(self.in_transit())? }))
    }
}

struct Checkpoint {
    machine: StoreMachine,
    files: FileReceiver,
}

impl SnapshotSink for Checkpoint {
    fn write_chunk(&mut self, chunk: Bytes) -> io::Result<()> {
        self.files.write_chunk(&chunk)
    }

    fn install(mut self: Box<Self>) -> io::Result<()> {
        let store = self.machine.store();
        store.install(self.files.finish()?)?;
        self.machine.history().skip_to(store.last_version());
        Ok(())
    }
}
