//! The settings of a space.

use serde::{Deserialize, Serialize};

use crate::limits::BACKUPS_MAX;
use crate::{PartitionCount, Problem, SpaceName};

/// How many replicas a partition has beside its primary: 0 to 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct Backups(u8);

impl Backups {
    /// The number.
    pub fn get(self) -> u8 {
        self.0
    }

    /// What a space that states no number gets in a cluster of so many nodes.
    pub fn default_for(nodes: usize) -> Self {
        Self(if nodes < 3 { 0 } else { 2 })
    }
}

impl TryFrom<u64> for Backups {
    type Error = Problem;

    fn try_from(count: u64) -> Result<Self, Problem> {
        match u8::try_from(count) {
            Ok(count @ 0..=BACKUPS_MAX) => Ok(Self(count)),
            _ => Err(Problem::invalid(format!("`backups` must be from 0 to {BACKUPS_MAX}, not {count}"))),
        }
    }
}

impl From<Backups> for u64 {
    fn from(count: Backups) -> Self {
        count.0.into()
    }
}

/// The body of `PUT /v1/spaces/{space}`.
///
/// A setting that is left out takes its default in a new space, and stays as it is in an existing one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SpaceSettings {
    /// Fixed at creation. The default is 8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partitions: Option<PartitionCount>,
    /// The default is 2; below three nodes it is 0, until the third joins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backups: Option<Backups>,
}

/// A space with the settings in force.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpaceView {
    /// The space's name.
    pub name: SpaceName,
    /// How many partitions it has.
    pub partitions: PartitionCount,
    /// How many backups each partition has.
    pub backups: Backups,
    /// The other settings, as the node wrote them.
    #[serde(flatten)]
    pub other: serde_json::Map<String, serde_json::Value>,
}

/// The reply of `GET /v1/spaces`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpaceList {
    /// Every space, by name.
    pub spaces: Vec<SpaceView>,
}
