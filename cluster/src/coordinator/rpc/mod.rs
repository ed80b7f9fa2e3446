//! Calls between nodes.

mod client;
mod messages;
mod report;
mod survey;

pub use self::messages::RefillRefusal;
pub(crate) use self::messages::{CoordinatorCall, MemberStatus, NodeDetails, ProbeReply};
pub use self::report::{Failure, HostCall, NodeReport, PathCheck, ReplicaState};
pub(crate) use self::survey::Survey;
use std::time::Duration;

/// How long a node gets to answer when only its being there is in question.
pub(crate) const PROBE_TIMEOUT: Duration = Duration::from_millis(800);
pub(crate) const JOIN_TIMEOUT: Duration = Duration::from_secs(5);

/// How many nodes are called at once.
pub(crate) const FAN_OUT: usize = 256;
