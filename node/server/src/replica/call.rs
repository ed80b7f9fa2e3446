//! What can be asked of a replica, by its own node or over a peer link.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tiergrid_api::{Consistency, Problem, Span, Version};
use tiergrid_cluster::replication::{CallError, ConnectionClass, Service, Transport};
use tiergrid_cluster::{LogIndex, NodeId, ReplicaId};
use tiergrid_store::{Query, Read, ReadReply, WriteReply, WriteRequest};
use tokio::time::Instant;

use super::clock::Reading;
use super::events::{EVENT_WAIT, EventPage, EventQuery};
use super::history::Gone;
use super::verify::Digest;
use super::{Replica, Saved, Sequel, Watched};

/// A forwarded call's reply may take this much longer than the call is allowed, so that the far side's
/// more precise answer arrives first.
const REPLY_GRACE: Duration = Duration::from_millis(250);

/// The longest that work on all of a partition is waited for, while its node shows signs of life.
const LONG_WORK_MAX: Duration = Duration::from_secs(6 * 3600);

/// Each variant is answered by the [`Served`] of the same name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Write(WriteRequest),
    Read(Read, Consistency),
    /// Has the primary compare the replicas.
    Verify,
    /// The digest of the contents at a verify command.
    Digest(LogIndex),
    Time,
    /// How much of the log the replica holds for good.
    Held,
    Events(EventQuery),
    /// Waits a while for an effect after this one that gives the query a match.
    Watch(Arc<Query>, Version),
    /// The first page of a backup, or a later one.
    Backup(Option<Sequel>),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Served {
    Write(WriteReply),
    Read(ReadReply),
    Verify(Vec<(NodeId, Option<Digest>)>),
    Digest(Digest),
    Time(Reading),
    Held(Option<LogIndex>),
    Events(Result<EventPage, Gone>),
    Watch(Watched),
    Backup(Saved),
}

/// Why a call was not served.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// Nothing was done. Another replica may serve it, most likely the one named.
    Elsewhere(Option<ReplicaId>),
    /// It may have been done.
    Unknown,
    /// Nothing was done, and the client is to be told.
    Problem(Problem),
}

/// A call on its way to another node.
#[derive(Serialize, Deserialize)]
pub struct Forwarded<C> {
    pub to: ReplicaId,
    pub within: Span,
    pub call: C,
}

impl Call {
    /// Whether serving it twice does no harm.
    pub fn is_repeatable(&self) -> bool {
        !matches!(self, Self::Write(request) if request.token.is_none())
    }

    /// How much longer than its deadline the call may take. That bounds the wait for a primary, not the work.
    fn grace(&self) -> Duration {
        match self {
            Self::Verify | Self::Digest(_) | Self::Read(Read::Query(_), _) => LONG_WORK_MAX,
            Self::Events(_) | Self::Watch(..) => EVENT_WAIT + REPLY_GRACE,
            Self::Write(_) | Self::Read(..) | Self::Backup(_) | Self::Time | Self::Held => REPLY_GRACE,
        }
    }

    /// Sends the call to a replica on another node.
    pub async fn forward(
        &self,
        transport: &Transport,
        node: NodeId,
        to: ReplicaId,
        deadline: Instant,
    ) -> Result<Served, Refusal> {
        let within = deadline.saturating_duration_since(Instant::now());
        let lane = if matches!(self, Self::Time | Self::Held) {
            ConnectionClass::Control
        } else {
            ConnectionClass::Data
        };
        let forwarded = Forwarded { to, within: within.into(), call: self };
        match transport.call(node, lane, Service::Grid, &forwarded, within + self.grace()).await {
            Ok(outcome) => outcome,
            Err(CallError::NotSent(_) | CallError::Refused(_)) => Err(Refusal::Elsewhere(None)),
            Err(CallError::Lost(_)) => Err(Refusal::Unknown),
        }
    }
}

impl Replica {
    pub async fn serve(self: &Arc<Self>, call: Call, deadline: Instant) -> Result<Served, Refusal> {
        match call {
            Call::Write(request) => self.write(request, deadline).await.map(Served::Write),
            Call::Read(read, consistency) => self.read(read, consistency, deadline).await.map(Served::Read),
            Call::Verify => Box::pin(self.verify(deadline)).await.map(Served::Verify),
            Call::Digest(index) => Box::pin(self.digest(index, deadline)).await.map(Served::Digest),
            Call::Events(query) => Box::pin(self.events(query, deadline)).await.map(Served::Events),
            Call::Watch(query, after) => {
                Box::pin(self.watch(query, after, deadline)).await.map(Served::Watch)
            }
            Call::Backup(sequel) => Box::pin(self.back_up(sequel, deadline)).await.map(Served::Backup),
            Call::Time => Ok(Served::Time(self.clock.reading())),
            Call::Held => Ok(Served::Held(self.group.status().held)),
        }
    }

    pub(super) fn elsewhere(&self) -> Refusal {
        Refusal::Elsewhere(self.leader())
    }

    /// Calls another replica of this partition.
    pub(super) async fn ask(
        &self,
        other: ReplicaId,
        call: &Call,
        deadline: Instant,
    ) -> Result<Served, Refusal> {
        let transport = &self.surroundings.transport;
        call.forward(transport, transport.directory().host_of(other), other, deadline).await
    }
}
