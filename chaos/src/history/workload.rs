//! The workloads by name, and the constants that a workload shares with its check.

use std::time::Duration;

use serde::Serialize;

/// How many accounts [`Workload::Bank`] has.
pub const ACCOUNTS: usize = 6;
/// What each of those accounts starts with.
pub const OPENING_BALANCE: i64 = 100;
/// How long [`Workload::Health`] waits for a node's answer.
pub const HEALTH_TIMEOUT: Duration = Duration::from_secs(3);

/// The order of the variants goes into the clients' seeds, so add new ones at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Workload {
    /// Writes to every partition all the time. It is part of every run.
    Probe,
    Register,
    Set,
    Counter,
    Bank,
    Queue,
    Events,
    Index,
    /// Counts by an index on entries that never change.
    Census,
    Lease,
    /// Reads the cluster's health and the nodes' logs. It is part of every run.
    Health,
    /// Probes a second space, which is on the nodes' own disks.
    Bystander,
}
