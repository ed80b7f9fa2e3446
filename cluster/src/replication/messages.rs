//! The messages between the members of a group. These types are the wire format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::{Problem, Span};

use super::record::{AppliedState, Leader, Position, Record, Vote};
use crate::{LogIndex, ReplicaId};

/// What a follower tells its leader with every acknowledgement.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FollowerStatus {
    /// It is about to stop or has stalled, and must not be made the leader.
    pub retiring: bool,
    /// Backpressure: why the leader should accept no more writes that add data.
    pub shortage: Option<Problem>,
}

/// Tells one transfer of a snapshot from an earlier one that was broken off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TransferId(pub u64);

/// A request to a node's Raft service.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Envelope {
    /// A message to one member.
    One(ReplicaId, Message),
    /// The reply has a [`FollowerStatus`] for each heartbeat that was accepted, and `None` for the others.
    CoalescedHeartbeats(Vec<CoalescedHeartbeat>),
    /// The reply has a `bool` for each renewal: whether the follower has promised to elect no other leader for so
    /// long. From cluster version 2.
    Renewals { promise: Span, renewals: Vec<Renewal> },
}

/// Asks a follower for a new promise. It also tells it that this leader relies on promises alone, and not on the rest
/// of a vote lease.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Renewal {
    pub to: ReplicaId,
    pub leader: Leader,
}

/// A heartbeat of a quiescent group. Its sender is the leader that wrote `last`, the group's last record.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct CoalescedHeartbeat {
    pub to: ReplicaId,
    pub last: Position,
}

/// Each variant names the type of its reply, which travels as `Result<_, String>`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// [`AppendReply`].
    Append(Append),
    /// [`VoteReply`].
    Campaign(Campaign),
    /// `()`.
    TransferLeader { from: Vote, to: ReplicaId, last: Option<Position> },
    /// `()`. Asks whether a snapshot would be accepted, before the work of making one.
    SnapshotOffer { vote: Vote },
    /// `()`.
    SnapshotBegin { transfer: TransferId, applied_state: AppliedState },
    /// `()`. The transport checks each chunk's checksum.
    SnapshotChunk { transfer: TransferId, sequence: u64, chunk: Bytes },
    /// The receiver's [`Vote`].
    SnapshotEnd { transfer: TransferId, chunks: u64, vote: Vote },
    /// `bool`: whether the follower has applied this record, or does within a moment. From cluster version 2.
    AwaitApplied(LogIndex),
}

/// Raft's AppendEntries.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Append {
    pub vote: Vote,
    pub previous: Option<Position>,
    pub committed: Option<Position>,
    pub records: Vec<Record>,
}

impl Append {
    /// Where the follower's log ends once it has accepted this.
    pub fn last(&self) -> Option<Position> {
        self.records.last().map(|record| record.position).or(self.previous)
    }

    /// Whether the records follow `previous` and each other with no gap.
    pub fn is_consecutive(&self) -> bool {
        let first = self.previous.map_or(0, |previous| previous.index.0 + 1);
        self.records.iter().zip(first..).all(|(record, index)| record.position.index.0 == index)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct AppendReply {
    pub outcome: AppendOutcome,
    pub follower_status: FollowerStatus,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum AppendOutcome {
    /// The records are on the follower's disk.
    Stored,
    /// The follower does not have `previous`.
    Gap,
    /// The follower knows a later leader.
    Superseded(Vote),
}

/// Raft's RequestVote.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Campaign {
    pub vote: Vote,
    pub last: Option<Position>,
    pub kind: CampaignKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum CampaignKind {
    /// Asks whether a vote would be granted, and changes nothing.
    PreVote,
    Vote,
    /// The leader asked for this election and has revoked its lease, so vote leases do not apply.
    TransferLeader,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct VoteReply {
    pub vote: Vote,
    pub granted: bool,
    pub last: Option<Position>,
}
