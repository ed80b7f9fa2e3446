//! The commands in the redo log, and their replies. These types are part of the stored format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::codec::Json;
use tiergrid_api::{Declaration, EntryKey, Precondition, Problem, Span, TypeName, Version};

use crate::catalog::{Revision, TypeRef};
use crate::change::Edit;
use crate::entry::Entry;
use crate::filter::Filter;
use crate::time::{Clock, WallTime};

/// One record of the redo log. With no requests it only moves the clock, which ends the leases that are due.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Command {
    /// The primary's clock. If it is behind the store's, the store keeps its own.
    pub clock: Clock,
    /// Its wall clock at that time.
    pub wall: WallTime,
    /// Applied in order. Each succeeds or fails independently.
    pub requests: Vec<WriteRequest>,
    /// Entries that the primary has read, so that replicas need not read them from their disks.
    pub prefetched: Vec<PrefetchedEntry>,
}

/// An entry as the primary found it before it proposed a command.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PrefetchedEntry {
    pub(crate) stored_key: Vec<u8>,
    pub(crate) entry: Entry,
}

impl PrefetchedEntry {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        self.stored_key.len() + self.entry.document.len()
    }
}

/// An operation, with the idempotency token that makes it safe to retry.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteRequest {
    /// What to do.
    pub operation: Operation,
    /// With a token, a retry gets the first reply and changes nothing.
    pub token: Option<IdempotencyToken>,
}

/// Identifies one request for at least [`IDEMPOTENCY_WINDOW`](tiergrid_api::limits::IDEMPOTENCY_WINDOW).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdempotencyToken {
    /// The hash of the idempotency key.
    pub key: u128,
    /// The hash of the request. Another request under the same key is a conflict.
    pub request: u64,
}

/// A change of a partition. Any of them may be answered by [`WriteReply::Failed`] or [`WriteReply::Stale`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    /// Works on one entry. Returns [`WriteReply::Entry`].
    Entry(Step),
    /// Puts entries that each succeed or fail alone. Returns [`WriteReply::Bulk`].
    Bulk {
        /// Their type.
        target: TypeRef,
        /// Their keys and valid documents.
        entries: Vec<(EntryKey, Bytes)>,
        /// The lease of each.
        lease: Option<Span>,
    },
    /// Does all the steps or none. Returns [`WriteReply::Transaction`].
    Transaction(Vec<Step>),
    /// Changes no entry, but stores a note under the request's token. Returns [`WriteReply::Claimed`].
    Claim(Bytes),
    /// Takes a snapshot to be hashed, in [`Applied::digest_snapshot`](crate::Applied::digest_snapshot). Returns
    /// [`WriteReply::DigestSnapshot`].
    Verify,
    /// Adopts a declaration, if its revision is higher than the partition's. Returns [`WriteReply::Done`].
    Declare {
        /// The type.
        name: TypeName,
        /// The declaration's revision.
        revision: Revision,
        /// The revision at which the id or routing field last changed.
        layout: Revision,
        /// The declaration.
        declaration: Json<Declaration>,
    },
    /// Makes a type that has no entries refuse writes until `revision` is declared. Returns [`WriteReply::Sealed`],
    /// or [`WriteReply::Superseded`].
    Seal {
        /// The type.
        name: TypeName,
        /// The revision that is to change its layout.
        revision: Revision,
    },
    /// Makes all later versions higher than this one. Returns [`WriteReply::Done`].
    RaiseVersions(Version),
    /// Takes, clears or changes entries that a query found. Returns [`WriteReply::Taken`] or [`WriteReply::Swept`].
    Sweep(Box<Sweep>),
    /// Adds some more of a type's entries to an index that is being built. Returns [`WriteReply::Done`].
    BuildIndex(TypeName),
    /// As the first request of a command: the time since the last command does not age the idempotency keys. A wall
    /// clock may have told that time, and wrongly. Returns [`WriteReply::Done`]. Since cluster version 2.
    KeepTokens,
}

/// A take, clear or change of those candidates that still match a filter. It stops early if they are large.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sweep {
    /// Their type.
    pub target: TypeRef,
    /// What they must match.
    pub filter: Filter,
    /// The entries, in the order in which to try them.
    pub candidates: Vec<EntryKey>,
    /// Whether the query has candidates after these.
    pub more: bool,
    /// What to do.
    pub action: SweepAction,
}

/// What a [`Sweep`] does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SweepAction {
    /// Removes or holds entries that are not held, and returns them.
    Take {
        /// The most entries to take.
        limit: u64,
        /// If set, the entries are not removed, but hidden from other takes for this long.
        hold: Option<Span>,
    },
    /// Removes entries.
    Clear,
    /// Edits entries. If one edit fails, the whole sweep is rolled back.
    Change {
        /// The edit.
        edit: Edit,
        /// A further condition that an entry must match.
        only_if: Filter,
    },
}

/// An action on one entry, with its conditions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    /// The entry's type.
    pub target: TypeRef,
    /// The entry.
    pub key: EntryKey,
    /// What its version must be.
    pub precondition: Precondition,
    /// What its document must match.
    pub only_if: Option<Box<Filter>>,
    /// What to do.
    pub action: Action,
}

/// What a [`Step`] does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    /// Stores a valid document. The entry's lease becomes `lease`; a hold stays.
    Put {
        /// The document.
        document: Bytes,
        /// How long the entry lives.
        lease: Option<Span>,
    },
    /// Removes the entry, and returns its document.
    Delete,
    /// Edits the document, and returns the new one. A lease or hold stays.
    Change(Edit),
    /// Sets or removes the lease.
    Lease(Option<Span>),
    /// Returns the document, if there is one.
    Get,
    /// Only tests the conditions.
    Check,
}

/// The result of a [`Step`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    /// The version that it made, read or removed.
    pub version: Version,
    /// Whether it made a new entry.
    pub created: bool,
    /// The document, for the actions that give one.
    pub document: Option<Bytes>,
}

/// The answer to a [`WriteRequest`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum WriteReply {
    /// The request was refused and changed nothing. This reply too is stored under the token.
    Failed(Problem),
    /// The type has another layout here, or is sealed. Nothing was changed or stored: route again, and retry.
    Stale,
    /// The operation succeeded, and has no result.
    Done,
    /// What the step did.
    Entry(Outcome),
    /// The entries that were not written, by their index in the operation.
    Bulk(Vec<(usize, Problem)>),
    /// What each step did; `None` where a get or check found no entry.
    Transaction(Vec<Option<Outcome>>),
    /// The note of the first claim under the token.
    Claimed(Bytes),
    /// The log index at which the snapshot was taken.
    DigestSnapshot(u64),
    /// The result of a seal. The type was sealed only if it was empty.
    Sealed {
        /// Whether it had no entries.
        empty: bool,
    },
    /// The partition has that revision already, or a later one.
    Superseded,
    /// What a take got.
    Taken {
        /// Each as it was removed, or as it is now held.
        entries: Vec<(EntryKey, Entry)>,
        /// The partition's time.
        at: Clock,
    },
    /// What a step of a clear or change did.
    Swept {
        /// How many entries it removed or changed.
        count: u64,
        /// The last candidate that it tried, unless the query has no more.
        resume_after: Option<EntryKey>,
    },
}

impl From<Operation> for WriteRequest {
    fn from(operation: Operation) -> Self {
        Self { operation, token: None }
    }
}

/// The estimated size of a request or a bulk entry, without its keys and documents.
const FRAME_BYTES: usize = 48;

pub(crate) fn key_size(key: &EntryKey) -> usize {
    FRAME_BYTES + key.id.as_str().len() + key.routing.as_ref().map_or(0, |routing| routing.as_str().len())
}

impl Step {
    /// A step with no conditions.
    pub fn new(target: TypeRef, key: EntryKey, action: Action) -> Self {
        Self { target, key, precondition: Precondition::None, only_if: None, action }
    }

    fn size(&self) -> usize {
        let action = match &self.action {
            Action::Put { document, .. } => document.len(),
            Action::Change(edit) => edit.size(),
            Action::Delete | Action::Lease(_) | Action::Get | Action::Check => 0,
        };
        key_size(&self.key) + action + self.only_if.as_ref().map_or(0, |filter| filter.size())
    }
}

impl Operation {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        FRAME_BYTES
            + match self {
                Self::Entry(step) => step.size(),
                Self::Bulk { entries, .. } => {
                    entries.iter().map(|(key, document)| key_size(key) + document.len()).sum()
                }
                Self::Transaction(steps) => steps.iter().map(Step::size).sum(),
                Self::Claim(note) => note.len(),
                Self::Sweep(sweep) => {
                    let edit =
                        if let SweepAction::Change { edit, .. } = &sweep.action { edit.size() } else { 0 };
                    edit + sweep.filter.size() + sweep.candidates.iter().map(key_size).sum::<usize>()
                }
                Self::BuildIndex(_)
                | Self::Verify
                | Self::Declare { .. }
                | Self::Seal { .. }
                | Self::KeepTokens
                | Self::RaiseVersions(_) => 0,
            }
    }

    /// Whether it may add data, and so is to be refused when memory or disk is short.
    pub fn adds_data(&self) -> bool {
        let adds = |step: &Step| matches!(step.action, Action::Put { .. } | Action::Change(_));
        match self {
            Self::Entry(step) => adds(step),
            Self::Bulk { .. } | Self::BuildIndex(_) => true,
            Self::Sweep(sweep) => matches!(sweep.action, SweepAction::Change { .. }),
            Self::Transaction(steps) => steps.iter().any(adds),
            Self::Claim(_)
            | Self::Verify
            | Self::Declare { .. }
            | Self::Seal { .. }
            | Self::KeepTokens
            | Self::RaiseVersions(_) => false,
        }
    }
}
