//! The names in a node's data directory and in a replica's directory. They are part of the stored format.

/// Whose data directory it is.
pub const NODE: &str = "node.json";
/// The next incarnation's [`NODE`]. While it exists, the old one's files are being deleted.
pub const SUCCESSOR: &str = "successor.json";
/// The node's copy of the metadata.
pub const METADATA: &str = "metadata.bin";
/// The node's runs, and what it has seen of its peers'.
pub const LINEAGE: &str = "lineage.json";
/// The cluster's events.
pub const JOURNAL: &str = "events.jsonl";
/// The redo log: the shared one in a data directory, and a replica's own on central storage.
pub const LOG: &str = "log";
/// The list of the replicas that the node has started.
pub const REPLICAS: &str = "replicas";
/// The main path of spaces that state none.
pub const SPACES: &str = "spaces";
/// Beneath a main path: the mapping files.
pub const MAPPING: &str = "mapping";

/// In a replica's directory: whose it is.
pub const MARKER: &str = "replica.json";
/// In a replica's directory: its contents.
pub const STORE: &str = "store";
/// In a replica's directory on central storage: that its last owner has closed it.
pub const RELEASED: &str = "released.json";
/// There too, with a number: where [`STORE`] and [`LOG`] are once they were taken from an owner that did not.
pub const EPOCH_PREFIX: &str = "epoch-";
