//! The calls between nodes: their messages, and the side that makes them. [`service`](super::service) answers
//! them.

mod client;
mod messages;
mod report;
mod survey;

pub use self::messages::RefillRefusal;
pub(crate) use self::messages::{CoordinatorCall, MemberStatus, NodeDetails, ProbeReply};
pub use self::report::{Failure, HostCall, NodeReport, PathCheck, ReplicaState};
pub(crate) use self::survey::Survey;
use std::time::Duration;

/// How long a node gets to answer a call that needs no work.
pub(crate) const PROBE_TIMEOUT: Duration = Duration::from_millis(800);
/// How long a call may take that commits a command, touches a disk, or crosses a slow link.
pub(crate) const JOIN_TIMEOUT: Duration = Duration::from_secs(5);

/// How many nodes are called at once.
pub(crate) const FAN_OUT: usize = 256;
