//! The [`Transport`](crate::replication::Transport) as openraft's network.

use std::io;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use openraft::RaftNetworkFactory;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{AppendEntriesRequest, SnapshotResponse, StreamAppendResult};
use openraft::raft::{TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse};
use openraft::type_config::alias::{SnapshotOf, VoteOf};

use super::append_stream::{AppendStream, result_of};
use super::heartbeat::LateReply;
use super::{SnapshotData, Types};
use crate::ReplicaId;
use crate::replication::member::MemberState;
use crate::replication::messages::{Append, Campaign, CampaignKind, Message, VoteReply};
use crate::replication::record::Member;
use crate::replication::{ConnectionClass, ReplicaKind, timing};

pub(crate) struct Network(pub Arc<MemberState>);

/// openraft's client for one other member.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(super) member: Arc<MemberState>,
    pub(super) target: ReplicaId,
    pub(super) late: LateReply,
    purpose: Purpose,
    kind: ReplicaKind,
}

#[derive(Clone, Copy)]
enum Purpose {
    Records,
    Heartbeats,
}

impl Network {
    fn peer(&self, target: ReplicaId, member: &Member, purpose: Purpose) -> Peer {
        Peer { member: self.0.clone(), target, late: LateReply::default(), purpose, kind: member.kind }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, target: ReplicaId, member: &Member) -> Peer {
        self.peer(target, member, Purpose::Records)
    }

    async fn new_heartbeat_client(&mut self, target: ReplicaId, member: &Member) -> Peer {
        self.peer(target, member, Purpose::Heartbeats)
    }
}

/// Every failure is reported as this kind, which is the one that openraft backs off from.
pub(super) fn unreachable(error: &io::Error) -> Unreachable<Types> {
    Unreachable::new(error)
}

impl Peer {
    async fn campaign(
        &self,
        request: VoteRequest<Types>,
        kind: CampaignKind,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let campaign =
            Campaign { vote: request.vote.into(), last: request.last_log_id.map(Into::into), kind };
        let call = self.member.call(
            self.target,
            ConnectionClass::Control,
            Message::Campaign(campaign),
            timing::LEASE,
        );
        let reply: VoteReply = call.await.map_err(|error| unreachable(&error))?;
        Ok(VoteResponse::new(VoteOf::<Types>::from(reply.vote), reply.last.map(Into::into), reply.granted))
    }
}

impl NetBackoff<Types> for Peer {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}

impl NetVote<Types> for Peer {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let kind =
            if request.leadership_transfer { CampaignKind::TransferLeader } else { CampaignKind::Vote };
        self.campaign(request, kind).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.campaign(request, CampaignKind::PreVote).await
    }
}

impl NetTransferLeader<Types> for Peer {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let message = Message::TransferLeader {
            from: (*request.from_leader()).into(),
            to: *request.to_node_id(),
            last: request.last_log_id().copied().map(Into::into),
        };
        let call = self.member.call::<()>(self.target, ConnectionClass::Control, message, timing::LEASE);
        Ok(Ok(call.await.map_err(|error| unreachable(&error))?))
    }
}

impl NetStreamAppend<Types> for Peer {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let peer = &*self;
        let heartbeat = move |request: AppendEntriesRequest<Types>| async move {
            let append = Append::from(request);
            let previous = append.previous;
            let outcome = peer.heartbeat(append).await.map_err(|error| unreachable(&error))?;
            Ok(result_of(outcome, previous, previous))
        };
        Box::pin(std::future::ready(Ok(match peer.purpose {
            Purpose::Records => AppendStream::new(peer.clone(), input).boxed(),
            Purpose::Heartbeats => input.then(heartbeat).boxed(),
        })))
    }
}

impl NetSnapshot<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let from = snapshot.meta.last_log_id.map(Into::into).unwrap_or_default();
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.member.send_snapshot(self.target, self.kind, vote.into(), from) => {
                Ok(SnapshotResponse::new(sent.map_err(|error| unreachable(&error))?.into()))
            }
        }
    }
}
