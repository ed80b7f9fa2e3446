//! For how long partitions took no writes.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tiergrid_api::PartitionId;

use crate::faults::Episode;
use crate::history::{Action, Operation, Outcome};

/// How soon after a fault is undone every partition must take writes. It includes starting the nodes.
const RECOVERY_MAX: Duration = Duration::from_secs(20);

/// When each partition acknowledged a probe, in order.
fn acknowledgements(history: &[Operation]) -> BTreeMap<PartitionId, Vec<Duration>> {
    let mut times = BTreeMap::<_, Vec<_>>::new();
    for operation in history {
        if let Action::Probe { partition } = operation.action {
            times
                .entry(partition)
                .or_default()
                .extend((operation.outcome == Outcome::Done).then_some(operation.end));
        }
    }
    times
}

/// The longest time between two acknowledged writes of one partition that overlaps the fault.
pub fn outage(history: &[Operation], episode: &Episode) -> Duration {
    let times = acknowledgements(history);
    let gaps = times.values().flat_map(|times| times.array_windows());
    let overlapping = gaps.filter(|[from, to]| *to > episode.start && *from < episode.healed);
    overlapping.map(|[from, to]| *to - *from).max().unwrap_or_default()
}

pub fn check(history: &[Operation], episodes: &[Episode]) -> Result<String> {
    let mut longest = Duration::ZERO;
    for (partition, times) in acknowledgements(history) {
        for Episode { fault, healed, .. } in episodes {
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
