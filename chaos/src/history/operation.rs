//! What a client asked for, and what it was told.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;
use tiergrid_api::{Consistency, ErrorCode, Health, PartitionId, Version};

use super::{Workload, as_seconds};

/// One call of a client, or one thing that it observed, such as an event or a line of a log.
#[derive(Clone, Debug, Serialize)]
pub struct Operation {
    pub workload: Workload,
    /// The index of the node that was called.
    pub node: usize,
    #[serde(serialize_with = "as_seconds")]
    pub start: Duration,
    #[serde(serialize_with = "as_seconds")]
    pub end: Duration,
    pub action: Action,
    pub outcome: Outcome,
}

/// What a reply proves. Jepsen calls `Done` *ok*, `Unmet` and `Refused` *fail*, and `Unknown` *info*.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It was applied.
    Done,
    /// It ran, and found no such entry or its condition false.
    Unmet,
    /// It was certainly not applied.
    Refused(ErrorCode),
    /// It may have been applied, or may yet be.
    Unknown,
    /// A reply that the contract does not allow here.
    Wrong(String),
}

impl Outcome {
    /// Whether the call ran.
    pub fn is_served(&self) -> bool {
        matches!(self, Self::Done | Self::Unmet)
    }

    /// Whether sending the call again would tell nothing new.
    pub fn is_final(&self) -> bool {
        !matches!(self, Self::Refused(_) | Self::Unknown)
    }

    /// Whether a write with this outcome may have changed something.
    pub fn may_have_applied(&self) -> bool {
        matches!(self, Self::Done | Self::Unknown)
    }
}

/// What a call asked for and, if it was served, what it found.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    /// A write that shows whether a partition is available.
    Probe {
        partition: PartitionId,
    },
    /// A probe of the second space, which is on local disks while the space under test is on a file server.
    ProbeBystander {
        partition: PartitionId,
    },

    AskHealth {
        health: Option<Health>,
    },
    /// A warning or an error has appeared in the node's log.
    ReadWarning {
        line: String,
    },

    ReadRegister {
        register: u64,
        consistency: Consistency,
        value: Option<u64>,
        version: Option<Version>,
    },
    /// Writes a value that no other call writes, if the register holds `expected` or that is `None`.
    WriteRegister {
        register: u64,
        expected: Option<u64>,
        value: u64,
        version: Option<Version>,
    },

    Add {
        element: u64,
    },
    Remove {
        element: u64,
    },
    /// The whole set, once all writes have returned.
    List {
        by: Listing,
        elements: Vec<u64>,
    },

    /// Adds one. The operation spans all its retries.
    Increment {
        counter: u64,
        value: Option<u64>,
    },
    /// A counter's value, once all increments have returned.
    Total {
        counter: u64,
        value: Option<u64>,
    },

    Transfer {
        from: usize,
        to: usize,
        amount: i64,
    },
    /// A read of all the accounts.
    Audit {
        balances: Vec<i64>,
    },

    Enqueue {
        job: u64,
    },
    /// Takes a job from the queue, if there is one, and hides it from other workers for a while.
    Hold {
        job: Option<u64>,
    },
    Finish {
        job: u64,
    },

    Publish {
        item: u64,
        partition: PartitionId,
        version: Option<Version>,
    },
    /// A stream was opened without a position: at first, and after each 410.
    Subscribe,
    Receive {
        item: u64,
        partition: PartitionId,
        version: Version,
    },

    /// A write or deletion of an indexed entry.
    Reindex {
        item: u64,
    },
    /// The results of one query with and without an index, while the entries did not change.
    Compare {
        condition: String,
        used_index: bool,
        indexed: BTreeSet<String>,
        scanned: BTreeSet<String>,
    },
    Count {
        expected: u64,
        found: Option<u64>,
    },

    /// A write of an entry with a lease.
    Grant {
        entry: u64,
        seconds: u64,
    },
    /// A read of such an entry.
    Look {
        entry: u64,
    },
}

/// How the final set was read.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Listing {
    Query,
    Gets,
}
