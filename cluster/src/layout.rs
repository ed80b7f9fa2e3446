//! The names in a node's data directory and in a replica's directory. They are part of the stored format.

/// The node's name, id and cluster.
pub const NODE: &str = "node.json";
/// The [`NODE`] file of the node's next incarnation. While it exists, the old one's files are being deleted.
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
/// The main path of the spaces whose settings give none.
pub const SPACES: &str = "spaces";
/// Beneath a main path: the mapping files.
pub const MAPPING: &str = "mapping";

/// In a replica's directory: which replica it holds, and which node owns it.
pub const MARKER: &str = "replica.json";
/// In a replica's directory: its contents.
pub const STORE: &str = "store";
/// In a replica's directory on central storage: a note that its last owner closed it.
pub const RELEASED: &str = "released.json";
/// In a replica's directory on central storage, followed by a number: the subdirectory to which [`STORE`] and
/// [`LOG`] move when they are taken over from an owner that did not close them.
pub const EPOCH_PREFIX: &str = "epoch-";
