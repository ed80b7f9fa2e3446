//! The metrics of a whole cluster, from any one of its nodes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::NodeName;

/// The reply of `GET /v1/cluster/metrics`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ClusterMetrics {
    /// Every node, by name.
    pub nodes: Vec<NodeMetrics>,
}

/// What one node's `/metrics` has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct NodeMetrics {
    /// The node's name.
    pub name: NodeName,
    /// Its samples; none if it did not answer.
    pub samples: Vec<Sample>,
    /// Why it did not answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

/// One line of Prometheus text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Sample {
    /// The metric's name. Those of a histogram end with `_bucket`, `_sum` and `_count`.
    pub name: String,
    /// Its labels.
    pub labels: BTreeMap<String, String>,
    /// Its value.
    pub value: f64,
}
