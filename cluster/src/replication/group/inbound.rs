//! Handling the other members' messages.
//!
//! Invariant: a member answers nothing while another node may own its storage, and grants no vote while it may owe
//! a vote lease. `member/lease.rs` says why.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use serde::Serialize;

use super::Group;
use crate::ReplicaId;
use crate::coverage::Branch;
use crate::replication::messages::{
    Append, AppendOutcome, AppendReply, Campaign, CampaignKind, Message, VoteReply,
};
use crate::replication::raft::Entry;
use crate::replication::record::{Position, Vote};
use crate::replication::{Responder, timing};

fn respond<T: Serialize>(responder: Responder, outcome: io::Result<T>) {
    responder.reply(&outcome.map_err(|error| error.to_string()));
}

impl Group {
    /// Messages reach openraft in the order of these calls, since the runtime starts tasks in order.
    pub(in crate::replication) fn receive(self: Arc<Self>, message: Message, responder: Responder) {
        if !self.member.log.is_owned() {
            return respond::<()>(
                responder,
                Err(io::Error::other("another node may have taken this replica over")),
            );
        }
        let runtime = self.member.threads.runtime(self.id().get()).clone();
        match message {
            Message::Append(append) => {
                runtime.spawn(async move { respond(responder, self.append(append).await) })
            }
            Message::Campaign(campaign) => {
                runtime.spawn(async move { respond(responder, self.vote(campaign).await) })
            }
            Message::TransferLeader { from, to, last } => runtime
                .spawn(async move { respond(responder, self.handle_transfer_leader(from, to, last).await) }),
            Message::SnapshotOffer { vote } => {
                runtime.spawn(async move { respond(responder, self.consider_snapshot(vote)) })
            }
            Message::SnapshotBegin { transfer, applied_state } => runtime
                .spawn(async move { respond(responder, self.begin_snapshot(transfer, applied_state).await) }),
            Message::SnapshotChunk { transfer, sequence, chunk } => runtime
                .spawn(async move { respond(responder, self.store_chunk(transfer, sequence, chunk).await) }),
            Message::SnapshotEnd { transfer, chunks, vote } => runtime.spawn(async move {
                respond(responder, self.install_snapshot(transfer, chunks, vote).await)
            }),
            Message::AwaitApplied(index) => {
                runtime.spawn(async move { respond(responder, self.await_applied(index).await) })
            }
        };
    }

    async fn append(&self, append: Append) -> io::Result<AppendReply> {
        if !append.is_consecutive() {
            return Err(io::Error::other("the records are not consecutive"));
        }
        let leader = append.vote.leader;
        // This comes before openraft sees the append, and so before any reply.
        let may_accept = || self.member.log.vote().is_none_or(|vote| vote.leader <= leader);
        self.member.vote_lease.promise(leader, timing::PROMISE, may_accept);
        let has_records = !append.records.is_empty();
        let request = AppendEntriesRequest {
            vote: append.vote.into(),
            prev_log_id: append.previous.map(Into::into),
            leader_commit: self.pacing.lock().committed(&append, Instant::now()).map(Into::into),
            entries: append.records.into_iter().map(Entry::from).collect(),
        };
        let outcome = match self.raft.append_entries(request).await.map_err(io::Error::other)? {
            AppendEntriesResponse::Success => AppendOutcome::Stored,
            AppendEntriesResponse::Conflict => AppendOutcome::Gap,
            AppendEntriesResponse::HigherVote(vote) => AppendOutcome::Superseded(vote.into()),
            AppendEntriesResponse::PartialSuccess(_) => {
                return Err(io::Error::other("only some records were stored"));
            }
        };
        Branch::AppendGap.reach_if(matches!(outcome, AppendOutcome::Gap));
        Branch::AppendSuperseded.reach_if(matches!(outcome, AppendOutcome::Superseded(_)));
        let now = Instant::now();
        if !matches!(outcome, AppendOutcome::Superseded(_)) {
            *self.heard_from_leader.lock() = Some((now, leader.replica));
        }
        // The leader counts this reply toward its read index. A write checks the fence by itself; a reply without
        // one must check it here.
        if !has_records || !matches!(outcome, AppendOutcome::Stored) {
            self.member.log.confirm_owned().await?;
        }
        Ok(AppendReply { outcome, follower_status: self.follower_status() })
    }

    async fn vote(&self, Campaign { vote, last, kind }: Campaign) -> io::Result<VoteReply> {
        let leadership_transfer = kind == CampaignKind::TransferLeader;
        if Instant::now() < self.abstains_until && !leadership_transfer {
            Branch::VoteRefusedAfterStart.reach();
            return Err(io::Error::other(
                "this replica has just started, and may still owe its leader a lease",
            ));
        }
        // The leader that wrote the candidate's last record, or a later one, has revoked its lease.
        if let Some(last) = last.filter(|_| leadership_transfer) {
            self.member.vote_lease.release(last.leader);
        }
        let owes_lease = self.member.vote_lease.until().is_some_and(|until| Instant::now() < until)
            || !leadership_transfer && self.metrics(|metrics| self.coalesced_acknowledged(metrics)).is_some();
        if owes_lease {
            Branch::VoteRefusedByLease.reach();
            return Err(io::Error::other("the group has a leader"));
        }
        let request =
            VoteRequest { vote: vote.into(), last_log_id: last.map(Into::into), leadership_transfer };
        let response = match kind {
            CampaignKind::PreVote => self.raft.pre_vote(request).await,
            CampaignKind::Vote | CampaignKind::TransferLeader => self.raft.vote(request).await,
        };
        let response = response.map_err(io::Error::other)?;
        Ok(VoteReply {
            vote: response.vote.into(),
            granted: response.vote_granted,
            last: response.last_log_id.map(Into::into),
        })
    }

    async fn handle_transfer_leader(
        &self,
        from: Vote,
        to: ReplicaId,
        last: Option<Position>,
    ) -> io::Result<()> {
        self.member.vote_lease.release(from.leader);
        *self.transfer_received_at.lock() = (to == self.id()).then(Instant::now);
        let request = TransferLeaderRequest::new(from.into(), to, last.map(Into::into));
        self.raft.handle_transfer_leader(request).await.map_err(io::Error::other)?.map_err(io::Error::other)
    }
}
