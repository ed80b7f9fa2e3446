//! The adapters between openraft and our log, state machine and transport, and openraft's configuration.

mod append_stream;
mod convert;
mod heartbeat;
mod log_store;
mod network;
mod state_machine;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use openraft::{Config, SnapshotPolicy, StepDownPolicy};
use tiergrid_api::planted::planted;

pub(crate) use self::convert::{Entry, LeaderId, LogId};
pub(crate) use self::log_store::LogStore;
pub(crate) use self::network::Network;
pub(crate) use self::state_machine::{SnapshotData, StateMachineAdapter, snapshot_meta};
use super::record::Member;
use super::timing;
use crate::ReplicaId;

/// A command as openraft carries it. It prints only its size, so that no user data reaches the node's log.
#[derive(Clone)]
pub(crate) struct Command(pub Bytes);

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Command,
        R = (),
        NodeId = ReplicaId,
        Node = Member,
);

pub(crate) type Raft = openraft::Raft<Types, StateMachineAdapter>;
pub(crate) type Metrics = openraft::RaftMetrics<Types>;

/// The most that one message or one write to the machine carries, unless a single record is larger.
const BATCH_BYTES: usize = 1 << 20;

pub(crate) fn config() -> Arc<Config> {
    let millis = |duration: std::time::Duration| duration.as_millis() as u64;
    let config = Config {
        heartbeat_interval: millis(timing::HEARTBEAT),
        // An acknowledged append is as good as a heartbeat.
        heartbeat_min_interval: Some(millis(timing::HEARTBEAT) / 2),
        // This is also how long a candidate waits for votes. `group/tick.rs` starts the first election sooner.
        election_timeout_min: millis(timing::VOTE_TIMEOUT),
        election_timeout_max: millis(timing::LEASE),
        enable_pre_vote: Some(true),
        // The group enables elections once any vote lease from before a restart has expired.
        enable_elect: false,
        // A leader replicates before its own fsync. If it resumed its term after losing its log's tail, it
        // could write different records under the same positions.
        enable_leader_restore: Some(false),
        // A follower whose log was damaged must not be able to crash its leader.
        allow_log_reversion: Some(true),
        // The group snapshots and purges by bytes.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 4096,
        // The automatic step-down would transfer the leadership without revoking the lease first.
        removed_leader_step_down: StepDownPolicy::Never,
        api_channel_size: Some(4096),
        // openraft's core sends into this channel itself, and is deadlocked if it is full. So it is far larger than
        // what its sources can send while the core waits for a disk. Only what is in it takes memory.
        notification_channel_size: Some(if planted("tick-while-stalled") { 4096 } else { 1 << 20 }),
        backoff: "20ms 40ms 80ms ...250ms".into(),
        ..Config::default()
    };
    Arc::new(config.validate().expect("the timers suit each other"))
}
