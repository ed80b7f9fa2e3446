//! The health of a cluster and its spaces, and the findings that explain it.

use serde::{Deserialize, Serialize};

use crate::{NodeName, PartitionId, SpaceName};

/// The reply of `GET /v1/cluster/health`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct HealthView {
    /// The worst of the spaces' health and the findings' severities.
    pub health: Health,
    /// Every space, by name.
    pub spaces: Vec<SpaceHealth>,
    /// What is wrong, the most severe first.
    pub findings: Vec<Finding>,
}

impl HealthView {
    /// Sets `health` from the spaces and the findings.
    pub fn sum_up(&mut self) {
        let meanings = self.findings.iter().map(|finding| finding.severity.into());
        self.health = self.spaces.iter().map(|space| space.health).chain(meanings).max().unwrap_or_default();
    }
}

/// The health of one space.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SpaceHealth {
    /// The space.
    pub name: SpaceName,
    /// The health of its worst partition.
    pub health: Health,
}

/// Whether a cluster or a space can take writes. Later values are worse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Health {
    /// Every partition takes writes, with all its replicas.
    #[default]
    Healthy,
    /// Every partition takes writes, and a replica is moving to another node.
    Moving,
    /// Writes commit, but something is out of order, and one more failure may stop them.
    Degraded,
    /// A write to some partition could not commit.
    Unavailable,
    /// A state that is newer than this library.
    #[serde(other)]
    Unrecognized,
}

/// One thing that is wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Finding {
    /// What it means for writes.
    pub severity: Severity,
    /// The likeliest cause.
    pub cause: Cause,
    /// The node at fault, if it is one.
    pub node: Option<NodeName>,
    /// The space that it concerns, unless it concerns a whole node or the cluster.
    pub space: Option<SpaceName>,
    /// The partitions of that space that it concerns.
    #[serde(default)]
    pub partitions: Vec<PartitionId>,
    /// The cause and the remedy, for people.
    pub detail: String,
}

impl Finding {
    /// A finding that concerns the whole cluster.
    pub fn new(severity: Severity, cause: Cause, detail: impl Into<String>) -> Self {
        Self { severity, cause, node: None, space: None, partitions: Vec::new(), detail: detail.into() }
    }

    /// Names the node at fault.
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
        Self { partitions: vec![partition], ..self.in_space(space) }
    }
}

/// What a [`Finding`] means for writes. A greater one is worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    /// Writes are not affected yet, but an operator should act.
    Warning,
    /// Writes commit, but with less margin for further failures.
    Degraded,
    /// Some writes cannot commit.
    Unavailable,
    /// A severity that is newer than this library.
    #[serde(other)]
    Unrecognized,
}

impl From<Severity> for Health {
    fn from(severity: Severity) -> Self {
        match severity {
            Severity::Warning => Self::Healthy,
            Severity::Degraded | Severity::Unrecognized => Self::Degraded,
            Severity::Unavailable => Self::Unavailable,
        }
    }
}

/// The kind of a [`Finding`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cause {
    /// A node does not answer another.
    NodeDown,
    /// The round trip between two nodes is long.
    SlowLink,
    /// Half or more of a partition's voters are out of reach.
    NoMajority,
    /// A partition has no primary, though a majority of its nodes answers.
    NoPrimary,
    /// The metadata group has no leader.
    NoCoordinator,
    /// A replica does not run, though its node does.
    ReplicaDown,
    /// A replica's disk or store has stopped making progress, or a primary's writes do not commit.
    Stalled,
    /// The redo log's `fsync` is slow.
    SlowFsync,
    /// Writes are refused for lack of memory.
    Memory,
    /// Writes are refused for lack of room on a disk.
    DiskFull,
    /// A node is short of file descriptors.
    Descriptors,
    /// A certificate has expired, or soon will.
    Certificate,
    /// A replica cannot be given the checkpoint that it needs.
    Checkpoint,
    /// A space is being restored, and serves no client.
    Restoring,
    /// A cause that is newer than this library.
    #[serde(other)]
    Unrecognized,
}
