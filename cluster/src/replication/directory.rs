//! Where replicas and nodes are. Raft knows only ids, so both may move.

use std::collections::{BTreeSet, HashMap};

use parking_lot::RwLock;

use crate::version::ClusterVersion;
use crate::{NodeId, ReplicaId};

/// This node's copy of the cluster's addresses.
#[derive(Default)]
pub struct Directory(RwLock<Entries>);

#[derive(Default)]
struct Entries {
    /// The addresses in the metadata.
    recorded: HashMap<NodeId, String>,
    /// The addresses that nodes gave in their handshakes. They override the metadata, which cannot be updated while
    /// all its voters are at new addresses.
    learned: HashMap<NodeId, String>,
    hosts: HashMap<ReplicaId, NodeId>,
    retired: BTreeSet<NodeId>,
    version: ClusterVersion,
    /// The newest cluster version that each node knew when it last connected.
    knows: HashMap<NodeId, ClusterVersion>,
}

impl Directory {
    /// Replaces the addresses, hosts and retired nodes with those of the metadata.
    pub fn record(
        &self,
        addresses: HashMap<NodeId, String>,
        hosts: HashMap<ReplicaId, NodeId>,
        retired: BTreeSet<NodeId>,
    ) {
        let entries = &mut *self.0.write();
        let unchanged =
            |node: &NodeId| entries.recorded.get(node).is_none_or(|old| Some(old) == addresses.get(node));
        entries.learned.retain(|node, _| unchanged(node));
        entries.recorded = addresses;
        entries.hosts = hosts;
        entries.retired = retired;
    }

    /// Sets the cluster version in force.
    pub fn set_version(&self, version: ClusterVersion) {
        self.0.write().version = version;
    }

    /// The cluster version in force.
    pub fn version(&self) -> ClusterVersion {
        self.0.read().version
    }

    /// Whether a node can be sent the calls of this version.
    pub fn knows(&self, node: NodeId, version: ClusterVersion) -> bool {
        let entries = self.0.read();
        entries.knows.get(&node).copied().unwrap_or_default().max(entries.version) >= version
    }

    /// Notes the address and the newest cluster version that a node gave in its handshake.
    pub fn learn(&self, node: NodeId, address: String, knows: ClusterVersion) {
        let mut entries = self.0.write();
        entries.learned.insert(node, address);
        entries.knows.insert(node, knows);
    }

    /// The nodes that have introduced themselves, members or not.
    pub fn learned(&self) -> Vec<NodeId> {
        self.0.read().learned.keys().copied().collect()
    }

    /// Where a node's peer port is.
    pub fn address_of(&self, node: NodeId) -> Option<String> {
        let entries = self.0.read();
        entries.learned.get(&node).or_else(|| entries.recorded.get(&node)).cloned()
    }

    /// The node that holds a replica. An id that is in no partition is assumed to be a member of the metadata
    /// group, so that a node can answer that group before it has any metadata.
    pub fn host_of(&self, replica: ReplicaId) -> NodeId {
        self.0.read().hosts.get(&replica).copied().unwrap_or(replica.metadata_node())
    }

    /// Whether a node was forgotten or replaced, and may never take part again.
    pub fn is_retired(&self, node: NodeId) -> bool {
        self.0.read().retired.contains(&node)
    }
}
