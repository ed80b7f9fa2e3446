//! The checks: pure functions of a history. Each returns a summary of what it saw, or the first violation.

mod events;
mod exactly_once;
pub mod health;
mod lease;
mod queries;
pub mod recovery;
mod register;
mod set;

use std::fmt;

use anyhow::{Result, bail, ensure};

use crate::history::{History, Operation, Outcome, Workload};

/// A workload with fewer served calls than this proves nothing, and fails the run.
const SERVED_MIN: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// Every fault took effect, no node ended by itself, and the cluster recovered each time.
    Run,
    /// The replicas hold the same contents.
    Verify,
    /// The old build's command line works against the upgraded nodes.
    OldClient,
    /// No reply was outside the contract, and enough calls were served.
    Replies,
    /// The guarantee that a workload tests.
    Workload(Workload),
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Run => "faults took effect and were survived",
            Self::Verify => "replicas are identical",
            Self::OldClient => "the old command line works",
            Self::Replies => "replies keep the contract",
            Self::Workload(Workload::Probe) => "writes resume after healing",
            Self::Workload(Workload::Register) => "registers are linearizable",
            Self::Workload(Workload::Set) => "acknowledged writes are kept",
            Self::Workload(Workload::Counter) => "retries never double",
            Self::Workload(Workload::Bank) => "transfers keep their total",
            Self::Workload(Workload::Queue) => "jobs finish once",
            Self::Workload(Workload::Events) => "events have no gap or repeat",
            Self::Workload(Workload::Index) => "indexes agree with scans",
            Self::Workload(Workload::Census) => "counts are whole",
            Self::Workload(Workload::Lease) => "leases end on time",
            Self::Workload(Workload::Health) => "no outage is silent",
            Self::Workload(Workload::Bystander) => "local spaces go on",
        })
    }
}

pub struct Verdict {
    pub check: Check,
    pub passed: bool,
    pub detail: String,
}

impl Verdict {
    pub fn new(check: Check, result: Result<String>) -> Self {
        Self { check, passed: result.is_ok(), detail: result.unwrap_or_else(|error| format!("{error:#}")) }
    }
}

/// Checks the replies, and the guarantee of each workload that ran.
pub fn check_all(workloads: &[Workload], history: &History) -> Vec<Verdict> {
    let History { operations, faults } = history;
    let of = |workload: &Workload| {
        let result = match workload {
            Workload::Probe => recovery::check(operations, faults),
            Workload::Register => register::check(operations),
            Workload::Set => set::check(operations),
            Workload::Counter => exactly_once::counters(operations),
            Workload::Queue => exactly_once::jobs(operations),
            Workload::Bank => queries::audits(operations),
            Workload::Index => queries::indexes(operations),
            Workload::Census => queries::counts(operations),
            Workload::Events => events::check(operations),
            Workload::Lease => lease::check(operations),
            Workload::Health => health::check(operations, faults),
            Workload::Bystander => recovery::bystander(operations, faults),
        };
        Verdict::new(Check::Workload(*workload), result)
    };
    [Verdict::new(Check::Replies, replies(workloads, operations))]
        .into_iter()
        .chain(workloads.iter().map(of))
        .collect()
}

/// Whether a workload has done enough for its check to show something, with some calls to spare.
pub fn has_enough(workload: Workload, history: &[Operation]) -> bool {
    let served = || history.iter().filter(|it| it.workload == workload && it.outcome.is_served());
    served().count() >= 2 * SERVED_MIN && (workload != Workload::Lease || lease::has_seen_an_end(history))
}

fn replies(workloads: &[Workload], history: &[Operation]) -> Result<String> {
    for operation in history {
        if let Outcome::Wrong(reply) = &operation.outcome {
            bail!("at {:.1?}, {reply}", operation.end);
        }
    }
    let served = || history.iter().filter(|operation| operation.outcome.is_served());
    for workload in workloads {
        let count = served().filter(|operation| operation.workload == *workload).count();
        ensure!(count >= SERVED_MIN, "only {count} calls of {workload:?} were served, which shows nothing");
    }
    let unknown = history.iter().filter(|operation| operation.outcome == Outcome::Unknown).count();
    let refused = history.len() - served().count() - unknown;
    Ok(format!("{} served, {refused} refused, {unknown} unknown", served().count()))
}

#[cfg(test)]
mod tests;
