//! The calls that a replica serves, and their replies.
//!
//! These types are sent between nodes with bincode: add variants at the end, and never reorder fields.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tiergrid_api::{Consistency, Span, Version};
use tiergrid_cluster::replication::{CallError, ConnectionClass, Service, Transport};
use tiergrid_cluster::{LogIndex, NodeId, ReplicaId};
use tiergrid_store::{Query, Read, ReadReply, WriteReply, WriteRequest};
use tokio::time::Instant;

use super::archive::{ArchiveContinuation, ArchivePage};
use super::clock::ClockReading;
use super::digest::Digest;
use super::error::ReplicaError;
use super::events::{EVENT_WAIT, EventPage, EventQuery};
use super::history::EventsGone;
use super::query_watch::WatchOutcome;

/// A forwarded call's reply may take this much longer than the call is allowed, so that the far side's
/// more precise answer arrives first.
const REPLY_GRACE: Duration = Duration::from_millis(250);

/// The longest that work on all of a partition is waited for, while its node shows signs of life.
const LONG_WORK_MAX: Duration = Duration::from_secs(6 * 3600);

/// Each variant is answered by the [`ReplicaReply`] of the same name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReplicaCall {
    Write(WriteRequest),
    Read(Read, Consistency),
    /// Has the primary compare the replicas.
    Verify,
    /// The digest of the contents at a verify command.
    Digest(LogIndex),
    /// The replica's reading of the partition's clock.
    Time,
    /// The last index that the replica has durably stored. A witness asks before it frees its log.
    DurableIndex,
    Events(EventQuery),
    /// Waits briefly for an event after this version that gives the query a match.
    Watch(Arc<Query>, Version),
    /// The first page of an archive, or a later one.
    Archive(Option<ArchiveContinuation>),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum ReplicaReply {
    Write(WriteReply),
    Read(ReadReply),
    Verify(Vec<(NodeId, Option<Digest>)>),
    Digest(Digest),
    Time(ClockReading),
    DurableIndex(Option<LogIndex>),
    Events(Result<EventPage, EventsGone>),
    Watch(WatchOutcome),
    Archive(ArchivePage),
}

/// A call on its way to another node.
#[derive(Serialize, Deserialize)]
pub struct Forwarded<C> {
    pub to: ReplicaId,
    pub within: Span,
    pub call: C,
}

impl ReplicaCall {
    /// Whether serving it twice does no harm.
    pub fn is_idempotent(&self) -> bool {
        !matches!(self, Self::Write(request) if request.token.is_none())
    }

    /// How much longer than its deadline the reply is waited for. The deadline bounds the wait for a primary, not the
    /// work.
    fn grace(&self) -> Duration {
        match self {
            Self::Verify | Self::Digest(_) | Self::Read(Read::Query(_), _) => LONG_WORK_MAX,
            Self::Events(_) | Self::Watch(..) => EVENT_WAIT + REPLY_GRACE,
            Self::Write(_) | Self::Read(..) | Self::Archive(_) | Self::Time | Self::DurableIndex => {
                REPLY_GRACE
            }
        }
    }

    /// Sends the call to a replica on another node.
    pub async fn forward(
        &self,
        transport: &Transport,
        node: NodeId,
        to: ReplicaId,
        deadline: Instant,
    ) -> Result<ReplicaReply, ReplicaError> {
        let within = deadline.saturating_duration_since(Instant::now());
        let class = if matches!(self, Self::Time | Self::DurableIndex) {
            ConnectionClass::Control
        } else {
            ConnectionClass::Data
        };
        let forwarded = Forwarded { to, within: within.into(), call: self };
        match transport.call(node, class, Service::Grid, &forwarded, within + self.grace()).await {
            Ok(outcome) => outcome,
            Err(CallError::NotSent(_) | CallError::Refused(_)) => Err(ReplicaError::Redirect(None)),
            Err(CallError::Lost(_)) => Err(ReplicaError::OutcomeUnknown),
        }
    }
}
