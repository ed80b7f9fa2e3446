//! Turns committed commands into one batch of writes.
//!
//! Invariants:
//! - The resulting rows depend only on the commands and the stored contents, so all replicas stay identical.
//! - The work for one request is bounded by the request's own size.
//! - A request that is refused has changed no entry.

mod digest_snapshot;
mod entries;
pub mod idempotency;
mod indexes;
mod steps;
mod sweep;
mod timers;
mod types;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::{EntryKey, EventKind, Problem, TypeName, Version, codec};

pub use self::digest_snapshot::DigestSnapshot;
pub use self::sweep::SWEEP_BYTES_MAX;
use crate::catalog::Schema;
use crate::command::{Command, Operation, WriteReply, WriteRequest};
use crate::driver::{Batch, Driver};
use crate::entry::Entry;
use crate::error::{Result, StoreError};
use crate::index::Indexer;
use crate::keys;
use crate::off_heap_cache::OffHeapCache;
use crate::space::Space;
use crate::state::{Stale, State};

/// Who will read the results of a command. The fewer do, the fewer documents must be read from the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Audience {
    /// Nobody, as on a backup replica.
    Nobody,
    /// The senders of its requests read the replies.
    Callers,
    /// Event subscribers read the effects as well.
    Subscribers,
}

/// The results of one command.
pub struct Applied {
    /// One for each request.
    pub replies: Vec<WriteReply>,
    /// In the order of their numbers. There are none if documents were left unread for the [`Audience`].
    pub effects: Vec<Effect>,
    /// The contents at the command's last [`Operation::Verify`].
    pub digest_snapshot: Option<DigestSnapshot>,
}

/// One change of one entry.
#[derive(Clone, Debug, PartialEq)]
pub struct Effect {
    /// Its sequence number in the partition, which is also the version of `after`.
    pub number: Version,
    /// What happened.
    pub kind: EventKind,
    /// The entry's type.
    pub type_name: TypeName,
    /// The entry's identity.
    pub key: EntryKey,
    /// The entry as it was.
    pub before: Option<Entry>,
    /// The entry as it is.
    pub after: Option<Entry>,
}

/// Why an operation ended early.
enum Abort {
    Refused(Problem),
    Stale,
    Failed(StoreError),
}

type ApplyResult<T> = std::result::Result<T, Abort>;

impl From<Problem> for Abort {
    fn from(problem: Problem) -> Self {
        Self::Refused(problem)
    }
}

impl From<Stale> for Abort {
    fn from(_: Stale) -> Self {
        Self::Stale
    }
}

impl From<StoreError> for Abort {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}

/// Applies commands to a [`Batch`] and to a private copy of the [`State`]. Nothing is visible until the store
/// publishes both.
pub(crate) struct Applier<'a> {
    space: &'a Space,
    /// The off-heap cache, if it is complete and no declaration in this batch may have outdated it.
    off_heap_cache: Option<&'a OffHeapCache>,
    /// The entries that came with the current command, by stored key.
    prefetched: BTreeMap<Vec<u8>, Entry>,
    audience: Audience,
    /// Whether the current request may use the off-heap cache's placeholders instead of documents.
    skips_documents: bool,
    /// Whether any request of the current command did.
    skipped_documents: bool,
    driver: &'a Arc<dyn Driver>,
    state: State,
    batch: Batch,
    changed_types: BTreeSet<TypeName>,
    effects: Vec<Effect>,
    digest_snapshot: Option<DigestSnapshot>,
    /// The last indexer that was used, with the schema it was built from.
    indexer: Option<(Arc<Schema>, Indexer)>,
}

impl<'a> Applier<'a> {
    pub fn new(
        space: &'a Space,
        driver: &'a Arc<dyn Driver>,
        off_heap_cache: Option<&'a OffHeapCache>,
        state: State,
    ) -> Self {
        Self {
            space,
            off_heap_cache,
            prefetched: BTreeMap::new(),
            audience: Audience::Subscribers,
            skips_documents: false,
            skipped_documents: false,
            driver,
            state,
            batch: Batch::default(),
            changed_types: BTreeSet::new(),
            effects: Vec::new(),
            digest_snapshot: None,
            indexer: None,
        }
    }

    pub fn command(&mut self, index: u64, command: Command, audience: Audience) -> Result<Applied> {
        self.audience = audience;
        self.prefetched = command.prefetched.into_iter().map(|it| (it.stored_key, it.entry)).collect();
        if matches!(command.requests[..], [WriteRequest { operation: Operation::KeepTokens, .. }, ..]) {
            self.delay_tokens(self.state.head.clock.until(command.clock));
        }
        let head = &mut self.state.head;
        head.clock = head.clock.max(command.clock);
        head.wall = command.wall;
        self.forget_old_tokens();
        self.end_due_timers()?;
        self.effects.reserve(command.requests.len());
        let replies = command
            .requests
            .into_iter()
            .map(|request| self.request(index, request))
            .collect::<Result<_>>()?;
        let effects = std::mem::take(&mut self.effects);
        let skipped = std::mem::take(&mut self.skipped_documents);
        Ok(Applied {
            replies,
            effects: if skipped { Vec::new() } else { effects },
            digest_snapshot: self.digest_snapshot.take(),
        })
    }

    fn request(&mut self, index: u64, WriteRequest { operation, token }: WriteRequest) -> Result<WriteReply> {
        if let Some(token) = token
            && let Some(reply) = idempotency::first_reply(&self.state.head, token, |key| self.get(key))?
        {
            return Ok(reply);
        }
        if matches!(operation, Operation::Declare { .. }) {
            self.off_heap_cache = None;
        }
        self.skips_documents = self.can_skip_documents(&operation, token.is_some());
        self.skipped_documents |= self.skips_documents;
        let outcome = self.operation(index, operation);
        self.skips_documents = false;
        let reply = match outcome {
            Ok(reply) => reply,
            Err(Abort::Refused(problem)) => WriteReply::Failed(problem),
            Err(Abort::Stale) => return Ok(WriteReply::Stale),
            Err(Abort::Failed(error)) => return Err(error),
        };
        if let Some(token) = token {
            self.store_reply(token, &reply);
        }
        Ok(reply)
    }

    fn operation(&mut self, index: u64, operation: Operation) -> ApplyResult<WriteReply> {
        match operation {
            Operation::Entry(step) => Ok(self.step(step)?.map_or(WriteReply::Done, WriteReply::Entry)),
            Operation::Bulk { target, entries, lease } => self.bulk(&target, entries, lease),
            Operation::Transaction(steps) => self.transaction(steps),
            Operation::Sweep(sweep) => self.sweep(*sweep),
            Operation::BuildIndex(name) => Ok(self.build_index(&name).map(|()| WriteReply::Done)?),
            Operation::KeepTokens => Ok(WriteReply::Done),
            Operation::Claim(note) => Ok(WriteReply::Claimed(note)),
            Operation::Verify => {
                self.write_types();
                self.digest_snapshot = Some(DigestSnapshot::new(
                    self.driver.clone().snapshot(),
                    self.batch.clone(),
                    self.state.head,
                ));
                Ok(WriteReply::DigestSnapshot(index))
            }
            Operation::Declare { name, revision, layout, declaration } => {
                self.declare(&name, revision, layout, &declaration.0)
            }
            Operation::Seal { name, revision } => self.seal(&name, revision),
            Operation::RaiseVersions(floor) => {
                self.state.head.last_version = self.state.head.last_version.max(floor);
                Ok(WriteReply::Done)
            }
        }
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.batch.find(key).map_or_else(|| self.driver.get(key), Ok)
    }

    fn write_types(&mut self) {
        for name in std::mem::take(&mut self.changed_types) {
            // The type is missing if the transaction that created it was rolled back.
            if let Some(changed) = self.state.types.get(&name) {
                self.batch.put(keys::of_type(&name), codec::encode(changed).into());
            }
        }
    }

    pub fn finish(mut self, applied_state: &[u8]) -> (Batch, State) {
        self.write_types();
        self.batch.put(keys::HEAD.to_vec(), self.state.head.encode(applied_state));
        self.state.applied_state = Some(applied_state.to_vec());
        self.state.tombstone_gaps.advance(&self.batch);
        (self.batch, self.state)
    }
}
