//! Conversions between our stored types and openraft's, which change between its releases.

use openraft::EntryPayload;
use openraft::type_config::alias::{EntryOf, StoredMembershipOf, VoteOf};

use super::{Command, Types};
use crate::replication::record::{AppliedState, Leader, Member, Membership, Payload, Position, Record, Vote};
use crate::{LogIndex, ReplicaId, Term};

pub(crate) type Entry = EntryOf<Types>;
pub(crate) type LeaderId = openraft::impls::leader_id_adv::LeaderId<u64, ReplicaId>;
pub(crate) type LogId = openraft::LogId<LeaderId>;
type RaftMembership = openraft::Membership<ReplicaId, Member>;

impl From<LeaderId> for Leader {
    fn from(leader: LeaderId) -> Self {
        Self { term: Term(leader.term), replica: leader.node_id }
    }
}

impl From<Leader> for LeaderId {
    fn from(leader: Leader) -> Self {
        Self { term: leader.term.0, node_id: leader.replica }
    }
}

impl From<VoteOf<Types>> for Vote {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { leader: vote.leader_id.into(), elected: vote.committed }
    }
}

impl From<Vote> for VoteOf<Types> {
    fn from(vote: Vote) -> Self {
        Self { leader_id: vote.leader.into(), committed: vote.elected }
    }
}

impl From<LogId> for Position {
    fn from(id: LogId) -> Self {
        Self { leader: id.leader_id.into(), index: LogIndex(id.index) }
    }
}

impl From<Position> for LogId {
    fn from(position: Position) -> Self {
        Self::new(position.leader.into(), position.index.0)
    }
}

impl From<&RaftMembership> for Membership {
    fn from(membership: &RaftMembership) -> Self {
        let members = membership.nodes().map(|(id, member)| (*id, *member)).collect();
        Self { voters: membership.get_joint_config().clone(), members }
    }
}

impl From<Membership> for RaftMembership {
    fn from(membership: Membership) -> Self {
        if membership.voters.is_empty() {
            return Self::default();
        }
        Self::new(membership.voters, membership.members).expect("every voter is a member")
    }
}

impl From<Entry> for Record {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(Command(command)) => Payload::Command(command),
            EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
        };
        Self { position: entry.log_id.into(), payload }
    }
}

impl From<Record> for Entry {
    fn from(record: Record) -> Self {
        let payload = match record.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(Command(command)),
            Payload::Membership(membership) => EntryPayload::Membership(membership.into()),
        };
        Self { log_id: record.position.into(), payload }
    }
}

impl From<&AppliedState> for StoredMembershipOf<Types> {
    fn from(applied_state: &AppliedState) -> Self {
        Self::new(applied_state.membership_at.map(Into::into), applied_state.membership.clone().into())
    }
}
