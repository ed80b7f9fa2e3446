//! Raft groups over any state machine, many to a node.
//!
//! A node has one [`Replicator`], which starts a [`Group`] for each of its replicas. The groups share a
//! [`RedoLog`], where one fsync commits them all, and a [`Transport`], which batches their messages per peer. The
//! Raft algorithm itself is openraft's.
//!
//! Each layer uses only those below it:
//!
//! | layer | job |
//! | --- | --- |
//! | `replicator` | starts groups, and runs their timers |
//! | `group` | one member's API: proposals, reads, membership, leader transfer, quiescence, log retention |
//! | `raft` | adapts our log, state machine and transport to openraft |
//! | `member` | the state that `group` and `raft` share. `member/lease.rs` says why lease reads are safe |
//! | `transport` | calls between nodes. It refuses a data directory that [`lineage`] shows to be stale |
//! | `log` | the redo log |
//! | `record`, `messages` | everything that is stored or sent. No type of openraft's is among it |
//! | [`platform`] | the machine's threads, sockets and database, which the simulator replaces |
//!
//! A *record* is an entry of the Raft log; the word "entry" is taken by the users' data. A *member* is a replica,
//! seen from its group. A *witness* is a member that keeps the log but no data.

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
pub mod platform;
mod pool;
mod raft;
mod record;
mod replicator;
mod replies;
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
pub use log::{Durability, Fence, LogSummary, RedoLog, applied_index, log_end};
pub use machine::{Committed, SnapshotSink, SnapshotSource, StateMachine};
pub use messages::FollowerStatus;
pub use platform::{LogSequence, Native, Platform};
pub use pool::{Executor, Job, Pool, Tenant};
pub use record::{Position, ReplicaKind};
pub use replicator::Replicator;
pub use replies::{ReplyTable, ReplyWaiter};
pub use resources::ReplicationLimits;
pub use threads::Threads;
pub use throttle::Throttle;
pub use transport::{
    CallError, ConnectionClass, Handler, Identity, PeerRefusal, Responder, Service, Transport,
};
pub use transport::{ClusterSecret, PeerTls, TLS_FIRST_BYTE, Trust, crypto_provider};
pub use worker::{LOG_THREAD, enter_worker, on_worker_start};
