//! What the redo log carries, and what comes of it. These types are part of the stored format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::codec::Json;
use tiergrid_api::{Declaration, EntryKey, Precondition, Problem, Span, TypeName, Version};

use crate::catalog::{Revision, TypeRef};
use crate::change::Edit;
use crate::entry::Entry;
use crate::filter::Filter;
use crate::time::{Clock, WallTime};

/// One entry of the redo log. With no requests it only moves the clock, which ends the leases that are due.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Command {
    /// The primary's time. One that is behind the store's changes nothing.
    pub clock: Clock,
    /// Its wall clock at that time.
    pub wall: WallTime,
    /// Applied in order, each on its own.
    pub requests: Vec<WriteRequest>,
    /// What may spare a replica the reading of its disk.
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

/// An operation that a token can make safe to repeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteRequest {
    /// What to do.
    pub operation: Operation,
    /// With a token, a repeat gets the first reply and changes nothing.
    pub token: Option<IdempotencyToken>,
}

/// Names one request for at least [`IDEMPOTENCY_WINDOW`](tiergrid_api::limits::IDEMPOTENCY_WINDOW).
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
    /// Works on one entry. Gives [`WriteReply::Entry`].
    Entry(Step),
    /// Puts entries that each succeed or fail alone. Gives [`WriteReply::Bulk`].
    Bulk {
        /// Their type.
        target: TypeRef,
        /// Their keys and valid documents.
        entries: Vec<(EntryKey, Bytes)>,
        /// The lease of each.
        lease: Option<Span>,
    },
    /// Does all the steps or none. Gives [`WriteReply::Transaction`].
    Transaction(Vec<Step>),
    /// Changes no entry, but binds its token, and a note to it. Gives [`WriteReply::Claimed`].
    Claim(Bytes),
    /// Freezes the contents for a digest, in [`Applied::digest_snapshot`](crate::Applied::digest_snapshot). Gives [`WriteReply::DigestSnapshot`].
    Verify,
    /// Adopts a declaration, if its revision is higher than the partition's. Gives [`WriteReply::Done`].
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
    /// Makes a type that has no entries refuse writes until `revision` is declared. Gives [`WriteReply::Sealed`],
    /// or [`WriteReply::Superseded`].
    Seal {
        /// The type.
        name: TypeName,
        /// The revision that is to change its layout.
        revision: Revision,
    },
    /// Makes all later versions higher than this one. Gives [`WriteReply::Done`].
    RaiseVersions(Version),
    /// Takes, clears or changes entries that a query found. Gives [`WriteReply::Taken`] or [`WriteReply::Swept`].
    Sweep(Box<Sweep>),
    /// Adds some more of a type's entries to an index that is being built. Gives [`WriteReply::Done`].
    BuildIndex(TypeName),
}

/// An action on those of some entries that still match a filter. It stops early if they are large.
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
    /// Removes or holds entries that are not held, and gives them.
    Take {
        /// The most entries.
        limit: u64,
        /// For how long they are held instead.
        hold: Option<Span>,
    },
    /// Removes entries.
    Clear,
    /// Edits entries. If one cannot be edited, none of this sweep's is.
    Change {
        /// The edit.
        edit: Edit,
        /// What an entry must match besides.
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
    /// Removes the entry, and gives its document.
    Delete,
    /// Edits the document, and gives the new one. A lease or hold stays.
    Change(Edit),
    /// Sets or removes the lease.
    Lease(Option<Span>),
    /// Gives the document, if there is one.
    Get,
    /// Only tests the conditions.
    Check,
}

/// What a step found or made.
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
    /// Nothing was changed. This too is kept under the token.
    Failed(Problem),
    /// The type has another layout here, or is sealed. Nothing was changed or kept: route again, and retry.
    Stale,
    /// There is no more to say.
    Done,
    /// What the step did.
    Entry(Outcome),
    /// The entries that were not written, by their place in the operation.
    Bulk(Vec<(usize, Problem)>),
    /// What each step did; `None` where a get or check found no entry.
    Transaction(Vec<Option<Outcome>>),
    /// The note of the first claim under the token.
    Claimed(Bytes),
    /// The log index of the command.
    DigestSnapshot(u64),
    /// The type is sealed exactly if it was empty.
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

/// What a request or a bulk entry weighs beyond its keys and documents.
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
            | Self::RaiseVersions(_) => false,
        }
    }
}
