//! The cluster as an operator sees it.

use serde::{Deserialize, Serialize};

use crate::{NodeName, PartitionId, Timestamp};

/// The version of the formats that a cluster may store and send. It rises once every node runs a build that knows
/// the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ClusterVersion(pub u32);

/// Version 1, whose builds do not state a version.
impl Default for ClusterVersion {
    fn default() -> Self {
        Self(1)
    }
}

impl std::fmt::Display for ClusterVersion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// The reply of `GET /v1/cluster`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ClusterView {
    /// The cluster's unique id.
    pub id: String,
    /// The cluster version in force.
    #[serde(default)]
    pub version: ClusterVersion,
    /// The node that leads the metadata group, if any does.
    pub coordinator: Option<NodeName>,
    /// Every node, by name.
    pub nodes: Vec<NodeView>,
}

/// One node of a cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeView {
    /// The node's name.
    pub name: NodeName,
    /// Where clients reach it.
    pub url: String,
    /// Whether it answers.
    pub state: NodeState,
    /// The failure zone that it was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// How many replicas are placed on it. A drain is complete at 0.
    pub replicas: usize,
    /// Whether it votes in the metadata group.
    pub voter: bool,
    /// The release that it runs, or ran when it last answered.
    #[serde(default)]
    pub build: Option<String>,
    /// The highest cluster version that its build and its `--cluster-version` allow.
    #[serde(default)]
    pub version_max: Option<ClusterVersion>,
    /// Since when it has been in its state, as far as the node that was asked has seen.
    #[serde(default)]
    pub since: Option<Timestamp>,
    /// How long its process has run, if it answers.
    #[serde(default)]
    pub uptime_seconds: Option<u64>,
    /// The file system of its data directory, if it answers.
    #[serde(default)]
    pub disk: Option<DiskUse>,
}

/// How full a file system is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct DiskUse {
    /// The bytes that are not available to the node.
    pub used_bytes: u64,
    /// Its size.
    pub total_bytes: u64,
}

/// Whether a node takes part in the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    /// It answers.
    Up,
    /// It does not answer.
    Down,
    /// Its replicas are being moved off it, or have been.
    Draining,
    /// A state that is newer than this library.
    #[serde(other)]
    Unrecognized,
}

/// The reply of `GET /v1/spaces/{space}/partitions`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct PartitionList {
    /// Every partition, by id.
    pub partitions: Vec<PartitionView>,
}

/// One partition and where it is kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct PartitionView {
    /// The partition's number.
    pub id: PartitionId,
    /// Its replicas.
    pub replicas: Vec<ReplicaView>,
    /// The moves that are under way.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub moves: Vec<MoveView>,
}

/// The body of `POST /v1/spaces/{space}/partitions/{id}/relocate`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Relocation {
    /// The node that holds the replica.
    pub from: NodeName,
    /// The node that is to hold it.
    pub to: NodeName,
}

/// A replica on its way to, from or between nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct MoveView {
    /// The node that gives a replica up, if any does.
    pub from: Option<NodeName>,
    /// The node that gets one, if any does.
    pub to: Option<NodeName>,
    /// How far the move has got.
    pub step: MoveStep,
    /// How much of the checkpoint has been sent, while one is being sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copied_bytes: Option<u64>,
}

/// A step of a move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MoveStep {
    /// The new replica gets a checkpoint and the log, without a vote.
    Copying,
    /// The new replica gets its vote, and the old one is taken out and deleted.
    Swapping,
    /// The directory on central storage passes to the new node.
    HandingOver,
    /// A step that is newer than this library.
    #[serde(other)]
    Unrecognized,
}

impl PartitionView {
    /// The replica that takes the partition's writes, if any does.
    pub fn primary(&self) -> Option<&ReplicaView> {
        self.replicas.iter().find(|replica| replica.role == ReplicaRole::Primary)
    }
}

/// One copy of a partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ReplicaView {
    /// The node that holds it.
    pub node: NodeName,
    /// What it does at present.
    pub role: ReplicaRole,
    /// Its directory on that node.
    pub path: String,
    /// The Raft term that it is in. Every election and hand-over raises it. 0 if the replica is down.
    pub term: u64,
    /// The index of the last log entry that it applied. 0 if the replica is down.
    pub applied: u64,
    /// How many entries it stores. 0 if the replica is down.
    pub entries: u64,
    /// How many checkpoints it has installed since its node started.
    pub checkpoints_installed: u64,
    /// Why it is not running, if its node says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

/// What a replica does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReplicaRole {
    /// It takes the partition's writes.
    Primary,
    /// It keeps a copy and votes.
    Backup,
    /// It keeps the log and votes, but holds no data.
    Witness,
    /// It is being filled and has no vote yet.
    Joining,
    /// It does not answer.
    Down,
    /// A role that is newer than this library.
    #[serde(other)]
    Unrecognized,
}

/// The reply of `POST /v1/spaces/{space}/verify`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct VerifyReply {
    /// Whether every partition's replicas hold the same contents.
    pub consistent: bool,
    /// The partitions whose replicas differ.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub differences: Vec<Difference>,
}

/// A partition whose replicas differ at one log position.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Difference {
    /// The partition.
    pub partition: PartitionId,
    /// What each replica holds.
    pub replicas: Vec<ReplicaDigest>,
}

/// A summary of one replica's contents.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ReplicaDigest {
    /// The node that holds the replica.
    pub node: NodeName,
    /// A hash of everything in it, in hexadecimal.
    pub digest: String,
}
