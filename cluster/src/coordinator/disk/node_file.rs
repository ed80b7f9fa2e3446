//! `node.json`, which names the node and the cluster that a data directory belongs to.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tiergrid_api::NodeName;

use crate::coordinator::metadata::NodeInfo;
use crate::version::ClusterVersion;
use crate::{ClusterId, NodeId, layout};

/// The contents of `node.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeFile {
    /// The node's id.
    pub id: NodeId,
    /// Its name.
    pub name: NodeName,
    /// Its cluster, once it has one.
    pub cluster: Option<ClusterId>,
    /// If it founded the cluster: the first members.
    pub(crate) founded_with: Vec<NodeInfo>,
    /// If it joined: the peer address at which it found the cluster.
    pub(crate) joined_at: Option<String>,
    /// If it founded the cluster: the version that all those nodes allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) founded_at: Option<ClusterVersion>,
    /// The label under which the directory was last [forked](super::Fork).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) fork: Option<String>,
}

impl NodeFile {
    /// A new node's file.
    pub fn new(name: NodeName) -> Self {
        Self {
            id: NodeId::random(),
            name,
            cluster: None,
            founded_with: Vec::new(),
            joined_at: None,
            founded_at: None,
            fork: None,
        }
    }

    /// The file of a new node that is to join this cluster through the peer at `address`, whatever `--join` says.
    pub(crate) fn joining(name: NodeName, cluster: ClusterId, address: String) -> Self {
        Self { cluster: Some(cluster), joined_at: Some(address), ..Self::new(name) }
    }

    /// Where a data directory has the file.
    pub fn path(data: &Path) -> PathBuf {
        data.join(layout::NODE)
    }
}
