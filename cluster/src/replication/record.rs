//! What a redo log holds. These types are the stored and the wire format.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tiergrid_api::codec;

use crate::{LogIndex, ReplicaId, Revision, Term, files};

/// A candidate or leader. A term may have several, ordered by their ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Leader {
    pub term: Term,
    pub replica: ReplicaId,
}

/// Whom a replica follows or voted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub leader: Leader,
    /// Whether that leader won.
    pub elected: bool,
}

/// A record's leader and index, which identify it. Of two logs, the one whose last position is greater is the more
/// up to date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub(crate) leader: Leader,
    /// The record's place in the log.
    pub index: LogIndex,
}

/// What a replica keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaKind {
    /// The log and the state machine's data.
    #[default]
    Data,
    /// Only the log.
    Witness,
}

/// What a group knows of a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub kind: ReplicaKind,
    /// The revision of the [`DesiredMembership`](super::DesiredMembership) that last named it.
    pub revision: Revision,
}

/// Who belongs to a group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Membership {
    /// A decision takes a majority of each set. There are two while the voters are being changed.
    pub voters: Vec<BTreeSet<ReplicaId>>,
    /// The voters and the learners.
    pub members: BTreeMap<ReplicaId, Member>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Payload {
    /// A new leader's first record.
    Blank,
    Command(Bytes),
    Membership(Membership),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub position: Position,
    pub payload: Payload,
}

impl Record {
    /// Roughly what the record takes in memory or on disk.
    pub fn size(&self) -> usize {
        const OVERHEAD: usize = 96;
        OVERHEAD + if let Payload::Command(command) = &self.payload { command.len() } else { 0 }
    }
}

/// The last record that a state machine has applied, and the membership as of that record. The state machine stores
/// it with its data, as opaque bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AppliedState {
    pub applied: Option<Position>,
    pub membership: Membership,
    pub membership_at: Option<Position>,
}

impl AppliedState {
    /// Decodes what a state machine has stored. A new one has stored nothing.
    pub fn read(stored: Option<Vec<u8>>) -> io::Result<Self> {
        stored.map_or_else(|| Ok(Self::default()), |bytes| from_stored(&bytes))
    }
}

/// The format version and then the encoding of `value`.
pub(crate) fn to_stored<T: Serialize>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    store_into(value, &mut bytes);
    bytes
}

/// Appends what [`to_stored`] returns to `out`.
pub(crate) fn store_into<T: Serialize>(value: &T, out: &mut Vec<u8>) {
    codec::encode_into(&(files::FORMAT, value), out);
}

/// Reads what [`to_stored`] wrote.
pub(crate) fn from_stored<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let (format, used) = codec::decode_prefix(bytes)?;
    files::check_format(format)?;
    Ok(codec::decode(&bytes[used..])?)
}
