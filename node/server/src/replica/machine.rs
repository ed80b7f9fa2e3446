//! A [`Store`] as the state machine of a Raft group.
//!
//! Applying is deterministic: the [`Audience`] decides how much is read for replies and events, never what is stored.
//! An error from `apply` stops the replica.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Deserialize, Serialize};
use tiergrid_api::{Problem, codec};
use tiergrid_cluster::files;
use tiergrid_cluster::replication::{
    Committed, FileReceiver, FileSource, Pool, ReplyTable, SnapshotSink, SnapshotSource, StateMachine,
};
use tiergrid_store::{Audience, Command, Store, StoreError, WriteReply};
use tokio::sync::watch;

use super::Assignment;
use super::NodeContext;
use super::archive::OpenArchives;
use super::digest::DigestSnapshots;
use super::history::History;
use super::snapshots::{Received, RowSource, StoreSink};
use super::upkeep::Upkeep;

/// The start of the names of checkpoints that are being sent or received.
const IN_TRANSIT: &str = "in-transit-";

/// A command as it is encoded in the log.
#[derive(Serialize, Deserialize)]
pub struct LoggedCommand {
    pub command: Command,
    /// Whether the primary had subscribers, who may resume from a backup's history.
    pub watched: bool,
}

/// A data replica's store, and what is kept in step with it as commands are applied.
pub struct StoreMachine {
    store: Arc<Store>,
    history: Arc<History>,
    dir: PathBuf,
    digest_snapshots: DigestSnapshots,
    archives: OpenArchives,
    /// The damage that the store has reported, if any.
    damage: watch::Sender<Option<String>>,
    closing: AtomicBool,
    upkeep: Upkeep,
    replies: ReplyTable<Vec<WriteReply>>,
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
        let history = Arc::new(History::new(node_context.histories.clone(), store.last_version()));
        Ok(Self {
            store,
            history,
            dir: dir.to_owned(),
            digest_snapshots: DigestSnapshots::default(),
            archives: OpenArchives::default(),
            damage: watch::Sender::default(),
            closing: AtomicBool::new(false),
            upkeep: Upkeep::default(),
            replies: ReplyTable::default(),
        })
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn digest_snapshots(&self) -> &DigestSnapshots {
        &self.digest_snapshots
    }

    pub fn archives(&self) -> &OpenArchives {
        &self.archives
    }

    /// For each command, the replies to its requests. With nobody waiting, apply does not read the documents for them.
    pub fn replies(&self) -> &ReplyTable<Vec<WriteReply>> {
        &self.replies
    }

    /// Whether the store has reported damage. Raft passes on only the text of an error.
    pub fn is_damaged(&self) -> bool {
        self.damage.borrow().is_some()
    }

    /// Waits until the store reports damage, and gives the cause.
    pub async fn damage(&self) -> String {
        let mut damage = self.damage.subscribe();
        damage.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone()).unwrap_or_default()
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }

    pub fn close(&self, lock: impl Send + 'static) -> io::Result<()> {
        self.closing.store(true, Ordering::Relaxed);
        self.digest_snapshots.clear();
        self.archives.close_all();
        Ok(self.store.close_and_release(lock)?)
    }

    /// Passes changed settings to the store, and drops old events and snapshots that nobody is reading.
    pub fn maintain(&self, assignment: &Assignment) {
        if let Err(problem) = self.store.space().configure(&assignment.space.settings, assignment.revision.0)
        {
            tracing::warn!(space = %assignment.space.name, cause = problem.detail, "changed settings are not in force");
        }
        self.history.trim();
        self.archives.close_idle();
        self.digest_snapshots.remove_expired();
    }

    pub fn resume_upkeep(&self, pool: &Pool) {
        self.upkeep.resume(pool, &self.store);
    }

    fn note_damage<T>(&self, outcome: Result<T, StoreError>) -> io::Result<T> {
        if let Err(error @ StoreError::Damaged(_)) = &outcome {
            self.damage.send_replace(Some(error.to_string()));
        }
        Ok(outcome?)
    }

    fn new_transit_dir(&self) -> PathBuf {
        self.dir.join(format!("{IN_TRANSIT}{:016x}", rand::random::<u64>()))
    }
}

impl StateMachine for StoreMachine {
    fn apply(&self, commands: Vec<Committed>, mark: &[u8]) -> io::Result<()> {
        let audience = if self.history.is_watched() {
            Audience::Subscribers
        } else if self.replies.has_waiters() {
            Audience::Callers
        } else {
            Audience::Nobody
        };
        let decoded = commands.iter().map(|committed| {
            let LoggedCommand { command, watched } = codec::decode(&committed.command)?;
            Ok((committed.index.0, command, if watched { Audience::Subscribers } else { audience }))
        });
        let decoded = self.note_damage(decoded.collect::<Result<Vec<_>, StoreError>>())?;
        let applied = self.note_damage(self.store.apply(decoded, mark))?;
        for (committed, applied) in commands.iter().zip(applied) {
            if let Some(snapshot) = applied.digest_snapshot {
                self.digest_snapshots.insert(committed.index, snapshot, || self.is_closing());
            }
            self.history.record(applied.effects);
            self.replies.put(committed.index, applied.replies);
        }
        self.history.skip_to(self.store.last_version());
        Ok(())
    }

    fn shortage(&self) -> Option<Problem> {
        self.store.shortage()
    }

    fn applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.store.applied_state())
    }

    fn durable_applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        self.note_damage(self.store.flushed_applied_state())
    }

    fn flush(&self) -> io::Result<()> {
        self.note_damage(self.store.flush())
    }

    fn snapshot(&self) -> io::Result<Box<dyn SnapshotSource>> {
        let unapplied = || io::Error::other("nothing is applied yet");
        if self.store.is_in_memory() {
            let export = self.store.export()?;
            export.applied_state().ok_or_else(unapplied)?;
            return Ok(Box::new(RowSource(export)));
        }
        let fill = |dir: &Path| self.note_damage(self.store.checkpoint(dir))?.ok_or_else(unapplied);
        Ok(Box::new(FileSource::new(self.new_transit_dir(), fill)?))
    }

    fn receive(&self, _: &[u8]) -> io::Result<Box<dyn SnapshotSink>> {
        let received = match self.store.is_in_memory() {
            true => Received::Rows(self.store.import()),
            false => Received::Files(FileReceiver::new(self.new_transit_dir())?),
        };
        Ok(Box::new(StoreSink { store: self.store.clone(), history: self.history.clone(), received }))
    }
}
