//! For how long partitions took no writes.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::history::{Action, Fault, FaultRecord, Operation, Outcome, acknowledgements};

/// How soon after a fault is undone every partition must take writes. It includes starting the nodes.
const RECOVERY_MAX: Duration = Duration::from_secs(20);
/// How long a space on local disks may pause while the file server of another is away. It allows for an election.
const BYSTANDER_PAUSE_MAX: Duration = Duration::from_secs(4);

/// The longest time between two acknowledged writes of one partition that overlaps the fault.
pub fn outage(history: &[Operation], record: &FaultRecord) -> Duration {
    let times = acknowledgements(history);
    let gaps = times.values().flat_map(|times| times.array_windows());
    let overlapping = gaps.filter(|[from, to]| *to > record.start && *from < record.healed);
    overlapping.map(|[from, to]| *to - *from).max().unwrap_or_default()
}

pub fn check(history: &[Operation], faults: &[FaultRecord]) -> Result<String> {
    let mut longest = Duration::ZERO;
    for (partition, times) in acknowledgements(history) {
        for FaultRecord { fault, healed, .. } in faults {
            let what = || {
                format!("after the {fault:?} that ended at {healed:.1?}, partition {partition} took no write")
            };
            let waited = *times.iter().find(|time| *time > healed).with_context(what)? - *healed;
            ensure!(waited <= RECOVERY_MAX, "{} for {waited:.1?}", what());
            longest = longest.max(waited);
        }
    }
    Ok(format!("within {longest:.1?}"))
}

/// The space on local disks goes on while the file server is down or hangs.
pub fn bystander(history: &[Operation], faults: &[FaultRecord]) -> Result<String> {
    let probes = || {
        history.iter().filter_map(|operation| match operation.action {
            Action::ProbeBystander { partition } => Some((partition, operation)),
            _ => None,
        })
    };
    let partitions: BTreeSet<_> = probes().map(|(partition, _)| partition).collect();
    let mut writes = 0;
    let mut longest = Duration::ZERO;
    for FaultRecord { fault, start, healed, .. } in faults {
        for partition in partitions.iter().filter(|_| matches!(fault, Fault::ServerCrash | Fault::ServerHang))
        {
            let done =
                probes().filter(|(id, operation)| id == partition && operation.outcome == Outcome::Done);
            let during =
                done.map(|(_, operation)| operation.end).filter(|end| (start..healed).contains(&end));
            let times: Vec<_> = [*start].into_iter().chain(during).chain([*healed]).collect();
            let pause = times.array_windows().map(|[from, to]| *to - *from).max().unwrap_or_default();
            ensure!(
                pause <= BYSTANDER_PAUSE_MAX,
                "during the {fault:?} at {start:.1?}, local partition {partition} took no write for {pause:.1?}"
            );
            writes += times.len() - 2;
            longest = longest.max(pause);
        }
    }
    ensure!(writes > 0, "no write was acknowledged while the server was away");
    Ok(format!("{writes} writes while the server was away, at most {longest:.1?} apart"))
}
