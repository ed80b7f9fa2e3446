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
pub mod lineage;
mod log;
mod machine;
mod member;
mod messages;
mod pool;
mod raft;
mod record;
mod replicator;
mod resources;
mod threads;
mod throttle;
pub mod timing;
mod transport;
mod worker;

pub use directory::Directory;
pub use file_stream::{FileReceiver, FileSource};
pub use group::{DesiredMembership, Role, Stall, TransferUrgency};
pub use group::{ElectionCause, FollowerProgress, Group, GroupOptions, GroupStatus, NotLeader, ProposeError};
pub use log::{Durability, Fence, LogSequence, LogSummary, RedoLog, applied_index};
pub use machine::{Answer, Committed, SnapshotSink, SnapshotSource, StateMachine};
pub use messages::FollowerStatus;
pub use pool::{Pool, Tenant};
pub use record::{Position, ReplicaKind};
pub use replicator::Replicator;
pub use resources::ReplicationLimits;
pub use threads::Threads;
pub use throttle::Throttle;
pub use transport::{
    CallError, ConnectionClass, Handler, Identity, PeerRefusal, Responder, Service, Transport,
};
pub use transport::{ClusterSecret, PeerTls, TLS_FIRST_BYTE, Trust, crypto_provider};
pub use worker::{enter_worker, on_worker_start};
