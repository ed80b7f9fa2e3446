//! What has happened to a cluster.

use std::fmt;
use std::time::SystemTime;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{NodeName, PartitionId, SpaceName};

/// The reply of `GET /v1/cluster/events`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct ClusterEvents {
    /// The newest last.
    pub events: Vec<ClusterEvent>,
}

/// One change of state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct ClusterEvent {
    /// When, by the clock of the node that noticed it.
    pub time: Timestamp,
    /// What happened.
    pub kind: ClusterEventKind,
    /// The node that it happened to.
    pub node: Option<NodeName>,
    /// The space, if it concerns just one.
    pub space: Option<SpaceName>,
    /// The partition, if it concerns just one. Several are named in `detail`.
    pub partition: Option<PartitionId>,
    /// What happened and why, for people.
    pub detail: String,
}

impl ClusterEvent {
    /// An event with the current time.
    pub fn new(kind: ClusterEventKind, detail: impl Into<String>) -> Self {
        Self { time: Timestamp::now(), kind, node: None, space: None, partition: None, detail: detail.into() }
    }

    /// Names the node that it happened to.
    #[must_use]
    pub fn on(self, node: &NodeName) -> Self {
        Self { node: Some(node.clone()), ..self }
    }

    /// Confines it to a space.
    #[must_use]
    pub fn in_space(self, space: &SpaceName) -> Self {
        Self { space: Some(space.clone()), ..self }
    }

    /// Confines it to one partition of a space.
    #[must_use]
    pub fn in_partition(self, space: &SpaceName, partition: PartitionId) -> Self {
        Self { partition: Some(partition), ..self.in_space(space) }
    }
}

/// The kind of a [`ClusterEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ClusterEventKind {
    /// A node's process has started.
    NodeStarted,
    /// A node was told to stop.
    NodeStopping,
    /// A node has become a member.
    NodeJoined,
    /// A node's drain was begun or called off.
    NodeDraining,
    /// A node is no member any more.
    NodeForgotten,
    /// A node has stopped answering another.
    PeerLost,
    /// A node that had stopped answering another answers again.
    PeerBack,
    /// Half or more of a partition's voters are out of reach.
    MajorityLost,
    /// A majority is within reach again.
    MajorityRegained,
    /// A partition has another primary.
    PrimaryChanged,
    /// Another node coordinates.
    CoordinatorChanged,
    /// A replica has begun to move, or is being added or removed.
    MoveStarted,
    /// A move is complete.
    MoveEnded,
    /// A move was cancelled.
    MoveAbandoned,
    /// A replica that was lost or damaged is being filled from its peers.
    Refill,
    /// A partition has lost its majority for good, and starts again from what is left.
    PartitionRestarted,
    /// A space was created.
    SpaceCreated,
    /// A space was dropped.
    SpaceDropped,
    /// The cluster version has risen.
    VersionRaised,
    /// Requests are refused for lack of memory.
    MemoryShort,
    /// Writes are refused for lack of room on a disk.
    DiskFull,
    /// The redo log's `fsync` is slow.
    SlowFsync,
    /// A query was slow.
    SlowQuery,
    /// The round trip between two nodes is long.
    SlowLink,
    /// A partition has had no primary for longer than an election takes.
    NoPrimary,
    /// The metadata group has had no leader for longer than an election takes.
    NoCoordinator,
    /// A replica does not run.
    ReplicaDown,
    /// A replica has stopped making progress.
    Stalled,
    /// A node is short of file descriptors.
    DescriptorsShort,
    /// A certificate has expired, or soon will.
    CertificateExpiring,
    /// A replica cannot be given the checkpoint that it needs.
    CheckpointFailed,
    /// A space is being restored.
    Restoring,
    /// What an earlier event reported is over.
    Resolved,
    /// A kind that is newer than this library.
    #[serde(other)]
    Unrecognized,
}

/// A moment, written as RFC 3339 text in UTC, to the millisecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub SystemTime);

impl Timestamp {
    /// The present moment.
    pub fn now() -> Self {
        Self(SystemTime::now())
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The text has no form for a clock that is set before 1970 or after 9999.
        let latest = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(253_402_300_799);
        humantime::format_rfc3339_millis(self.0.clamp(SystemTime::UNIX_EPOCH, latest)).fmt(f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        humantime::parse_rfc3339(&String::deserialize(deserializer)?)
            .map(Self)
            .map_err(serde::de::Error::custom)
    }
}
