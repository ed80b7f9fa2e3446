//! A [`Store`] as the state machine of a Raft group.

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_api::{Problem, codec};
use tiergrid_cluster::replication::{
    Answer, Committed, FileReceiver, FileSource, Pool, SnapshotSink, SnapshotSource, StateMachine,
};
use tiergrid_cluster::{LogIndex, files};
use tiergrid_store::{Audience, Command, DigestSnapshot, Store, StoreError};
use tokio::sync::watch;

use super::Assignment;
use super::NodeContext;
use super::archive::OpenArchives;
use super::history::History;
use super::snapshots::{Received, RowSource, StoreSink};
use super::upkeep::Upkeep;

/// The start of the names of checkpoints that are being sent or received.
const IN_TRANSIT: &str = "in-transit-";
/// How long, and for how many verify commands, the contents are kept for a digest.
const FROZEN_AGE_MAX: Duration = Duration::from_secs(60);
const FROZEN_MAX: usize = 4;

/// A command as it lies in the log.
#[derive(Serialize, Deserialize)]
pub struct LoggedCommand {
    pub command: Command,
    /// Whether the primary had subscribers, who may resume from a backup's history.
    pub watched: bool,
}

/// Its answer to a command is the `Vec` of the requests' replies.
#[derive(Clone)]
pub struct StoreMachine(Arc<Inner>);

struct Inner {
    store: Arc<Store>,
    history: History,
    dir: PathBuf,
    frozen: Mutex<VecDeque<(LogIndex, Instant, Arc<DigestSnapshot>)>>,
    archives: OpenArchives,
    /// What the store has said of it.
    damage: watch::Sender<Option<String>>,
    closing: AtomicBool,
    upkeep: Upkeep,
    /// Each proposal that waits for its replies holds a clone.
    awaited: Arc<()>,
}

impl StoreMachine {
    pub fn open(
        node_context: &NodeContext,
        assignment: &Assignment,
        dir: &Path,
        create: bool,
    ) -> io::Result<Self> {
        let space = &node_context.spaces.of(&node_context.engine, assignment)?;
        let store = if create { Store::create(space, dir)? } else { Store::open(space, dir)? };
        let files = (!store.is_in_memory()).then(|| fs::read_dir(dir)).transpose()?;
        for entry in files.into_iter().flatten() {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(IN_TRANSIT) {
                files::remove(&entry.path())?;
            }
        }
        let (frozen, archives, damage, closing, upkeep, awaited) = Default::default();
        let history = History::new(node_context.histories.clone(), store.last_version());
        Ok(Self(Arc::new(Inner {
            store,
            history,
            dir: dir.to_owned(),
            frozen,
            archives,
            damage,
            closing,
            upkeep,
            awaited,
        })))
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.0.store
    }

    pub fn history(&self) -> &History {
        &self.0.history
    }

    pub fn archives(&self) -> &OpenArchives {
        &self.0.archives
    }

    /// While the result is kept, replies are whole. Otherwise the documents in them may be left unread.
    pub fn await_replies(&self) -> Arc<()> {
        self.0.awaited.clone()
    }

    /// Whether the store has reported damage. Raft passes on only the text of an error.
    pub fn is_damaged(&self) -> bool {
        self.0.damage.borrow().is_some()
    }

    /// Waits until it has.
    pub async fn damage(&self) -> String {
        let mut damage = self.0.damage.subscribe();
        damage.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone()).unwrap_or_default()
    }

    pub fn is_closing(&self) -> bool {
        self.0.closing.load(Ordering::Relaxed)
    }

    pub fn close(&self, lock: impl Send + 'static) -> io::Result<()> {
        self.0.closing.store(true, Ordering::Relaxed);
        self.0.frozen.lock().clear();
        self.0.archives.close_all();
        Ok(self.0.store.close_and_release(lock)?)
    }

    /// The contents at a recent verify command. They are kept only until someone has read them.
    pub fn frozen(&self, index: LogIndex) -> Option<Arc<DigestSnapshot>> {
        self.0.frozen.lock().iter().find(|(at, ..)| *at == index).map(|(.., frozen)| frozen.clone())
    }

    pub fn release_frozen(&self, index: LogIndex) {
        self.0.frozen.lock().retain(|(at, ..)| *at != index);
    }

    /// Lets go of old events, and of frozen contents that nobody will ask for, which keep old data from being
    /// compacted. Passes changed settings on.
    pub fn maintain(&self, assignment: &Assignment) {
        if let Err(problem) =
            self.0.store.space().configure(&assignment.space.settings, assignment.revision.0)
        {
            tracing::warn!(space = %assignment.space.name, cause = problem.detail, "changed settings are not in force");
        }
        self.0.history.trim();
        self.0.archives.close_idle();
        self.0.frozen.lock().retain(|(_, since, _)| since.elapsed() < FROZEN_AGE_MAX);
    }

    pub fn resume_upkeep(&self, pool: &Pool) {
        self.0.upkeep.resume(pool, &self.0.store);
    }

    fn watched<T>(&self, outcome: Result<T, StoreError>) -> io::Result<T> {
        if let Err(error @ StoreError::Damaged(_)) = &outcome {
            self.0.damage.send_replace(Some(error.to_string()));
        }
        Ok(outcome?)
    }

    fn in_transit(&self) -> PathBuf {
        self.0.dir.join(format!("{IN_TRANSIT}{:016x}", rand::random::<u64>()))
    }
}

impl StateMachine for StoreMachine {
    fn apply(&self, commands: Vec<Committed>, mark: &[u8]) -> io::Result<Vec<Answer>> {
        let audience = match Arc::strong_count(&self.0.awaited) {
            _ if self.0.history.is_watched() => Audience::Subscribers,
            1 => Audience::Nobody,
            _ => Audience::Callers,
        };
        let decoded = commands.iter().map(|committed| {
            let LoggedCommand { command, watched } = codec::decode(&committed.command)?;
            Ok((committed.index.0, command, if watched { Audience::Subscribers } else { audience }))
        });
        let decoded = self.watched(decoded.collect::<Result<Vec<_>, StoreError>>())?;
        let applied = self.watched(self.0.store.apply(decoded, mark))?;
        let answers = commands.iter().zip(applied).map(|(committed, applied)| {
            if let Some(frozen) = applied.digest_snapshot {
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

    fn shortage(&self) -> Option<Problem> {
        self.0.store.shortage()
    }

    fn applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.store.applied_state())
    }

    fn durable_applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        self.watched(self.0.store.flushed_applied_state())
    }

    fn flush(&self) -> io::Result<()> {
        self.watched(self.0.store.flush())
    }

    fn snapshot(&self) -> io::Result<Box<dyn SnapshotSource>> {
        let unapplied = || io::Error::other("nothing is applied yet");
        if self.0.store.is_in_memory() {
            let export = self.0.store.export()?;
            export.applied_state().ok_or_else(unapplied)?;
            return Ok(Box::new(RowSource(export)));
        }
        let fill = |dir: &Path| self.watched(self.0.store.checkpoint(dir))?.ok_or_else(unapplied);
        Ok(Box::new(FileSource::new(self.in_transit(), fill)?))
    }

    fn receive(&self, _: &[u8]) -> io::Result<Box<dyn SnapshotSink>> {
        let received = match self.0.store.is_in_memory() {
            true => Received::Rows(self.0.store.import()),
            false => Received::Files(FileReceiver::new(self.in_transit())?),
        };
        Ok(Box::new(StoreSink { machine: self.clone(), received }))
    }
}
