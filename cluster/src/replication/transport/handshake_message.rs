//! What nodes send each other before their first call.

use serde::{Deserialize, Serialize};
use tiergrid_api::NodeName;

use crate::replication::lineage::Ancestry;
use crate::version::ClusterVersion;
use crate::{ClusterId, NodeId};

pub(super) type Bytes32 = [u8; 32];

/// A message of the handshake. It is JSON, so that later releases can add to it.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum HandshakeMessage {
    Hello(Hello),
    Challenge {
        challenge: Bytes32,
    },
    Proof {
        proof: Bytes32,
    },
    /// The caller's credentials were not accepted. The sender is not authenticated, so the caller only reports
    /// this, and tries again.
    Denial {
        denial: String,
    },
}

/// Who a node is. Both sides send it.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub node: NodeId,
    pub name: NodeName,
    pub address: String,
    pub cluster: Option<ClusterId>,
    /// Why the listener will not talk to the caller.
    pub refusal: Option<String>,
    /// Whether that is because the caller's directory is stale.
    #[serde(default)]
    pub is_stale: bool,
    /// The newest cluster version that the sender's build knows.
    #[serde(default)]
    pub knows: ClusterVersion,
    pub ancestry: Option<Ancestry>,
}
