//! Raft groups over any state machine, many to a node.
//!
//! A node has one [`Replicator`]. Its groups share a [`RedoLog`], whose one fsync commits them all, and a
//! [`Transport`], which batches their messages per peer. openraft's types stay inside [`raft`]: what goes
//! to disk or over the wire is defined in [`record`] and [`messages`].

mod directory;
mod file_stream;
#[cfg(test)]
mod golden;
mod group;
mod log;
mod machine;
mod messages;
mod pool;
mod raft;
mod record;
mod replicator;
mod threads;
pub mod timing;
mod transport;

pub use directory::Directory;
pub use file_stream::{FileReceiver, FileSource};
pub use group::{Accession, Follower, Group, GroupOptions, GroupStatus, NotLeader, ProposeError};
pub use group::{Role, Shape, Stall, Urgency};
pub use log::{Durability, Fence, LogSequence, LogSummary, RedoLog, applied_at};
pub use machine::{Answer, Committed, Machine, SnapshotSink, SnapshotSource};
pub use messages::Standing;
pub use pool::{Pool, Tenant};
pub use record::{Position, ReplicaKind};
pub use replicator::{ReplicationLimits, Replicator};
pub use threads::{Threads, enter_worker, on_worker_start};
pub use transport::{CallError, Handler, Identity, Lane, Refusal, Responder, Service, Transport};
pub use transport::{ClusterSecret, PeerTls, TLS_FIRST_BYTE, Throttle, Trust, crypto_provider};
