//! Recovering a cluster whose nodes, perhaps a majority, are lost for good.

use serde::{Deserialize, Serialize};

use crate::{NodeName, PartitionId, SpaceName};

/// The body of `POST /v1/cluster/recover`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RecoveryRequest {
    /// The nodes that will never come back.
    pub lost: Vec<NodeName>,
    /// Only says what would be missing.
    #[serde(default)]
    pub dry_run: bool,
}

/// What may be missing after a recovery.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct RecoveryReport {
    /// Whether the last changes of spaces, declarations and placement may be missing.
    pub metadata_behind: bool,
    /// The partitions that may lack acknowledged writes. All others keep every one.
    pub partitions: Vec<PartitionLoss>,
}

/// A partition that has lost a majority of its replicas.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct PartitionLoss {
    /// Its space.
    pub space: SpaceName,
    /// Its number.
    pub partition: PartitionId,
    /// What it may lack.
    pub missing: Missing,
}

/// What a partition may lack after a recovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Missing {
    /// The writes that had not reached the best copy that is left.
    RecentWrites,
    /// No copy is left, so it starts empty.
    Everything,
    /// A loss that is newer than this library.
    #[serde(other)]
    Unrecognized,
}
