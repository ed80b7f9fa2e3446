//! Identities and counters of the cluster.
//!
//! An id names one incarnation. A node or replica that may have lost its state comes back under a new id, so it
//! cannot contradict a vote or an acknowledgement that it gave under the old one. Ids are random and need no
//! allocator.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(u64);

        impl $name {
            /// A new id.
            pub fn random() -> Self {
                Self(rand::random())
            }

            /// The id's bits.
            pub fn get(self) -> u64 {
                self.0
            }
        }

        impl From<u64> for $name {
            fn from(bits: u64) -> Self {
                Self(bits)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    serializer.serialize_u64(self.0)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if !deserializer.is_human_readable() {
                    return u64::deserialize(deserializer).map(Self);
                }
                let text = String::deserialize(deserializer)?;
                u64::from_str_radix(&text, 16).map(Self).map_err(serde::de::Error::custom)
            }
        }
    };
}

random_id!(
    /// One cluster, from its founding.
    ClusterId
);
random_id!(
    /// One data directory. A node that returns with an empty disk has its old name and a new id.
    NodeId
);
random_id!(
    /// One space. A space that is dropped and made again has a new id.
    SpaceId
);
random_id!(
    /// One member of one Raft group, unique in the cluster. Raft messages are addressed by it alone.
    ReplicaId
);
random_id!(
    /// One [run](crate::replication::lineage) of a data directory.
    RunId
);
random_id!(
    /// One process of a node. Unlike a run it is not stored, so no copy of a directory shares it.
    ProcessId
);

impl NodeId {
    /// The node's member of the metadata group.
    pub fn metadata_replica(self) -> ReplicaId {
        ReplicaId(self.0)
    }
}

impl ReplicaId {
    /// The node of a member of the metadata group.
    pub fn metadata_node(self) -> NodeId {
        NodeId(self.0)
    }
}

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl $name {
            /// The one after this.
            #[must_use]
            pub fn next(self) -> Self {
                Self(self.0 + 1)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter!(
    /// A record's place in its group's log, from 0.
    LogIndex
);
counter!(
    /// A Raft term.
    Term
);
counter!(
    /// Counts the changes to a piece of metadata, so that an update made from an old copy is refused.
    Revision
);
counter!(
    /// Counts how often a group was started anew after it permanently lost its quorum.
    Generation
);
counter!(
    /// Counts how often a replica's directory on central storage has changed hands.
    Epoch
);
