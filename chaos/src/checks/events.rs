//! An event stream shows each write once, in its partition's order. Only a 410 excuses a gap.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Result, ensure};
use tiergrid_api::{PartitionId, Version};

use crate::history::{Action, Operation, Outcome};

/// A subscription, across all its reconnections.
struct Stream {
    opened: Duration,
    reached: HashMap<PartitionId, Version>,
}

pub fn check(history: &[Operation]) -> Result<String> {
    let mut streams = Vec::new();
    let mut received = HashSet::new();
    for operation in history.iter().filter(|operation| operation.outcome == Outcome::Done) {
        match (&operation.action, streams.last_mut()) {
            (Action::Subscribe, _) => streams.push(Stream { opened: operation.end, reached: HashMap::new() }),
            (&Action::Receive { item, partition, version }, Some(stream)) => {
                ensure!(received.insert(item), "item {item} came twice");
                let before = stream.reached.insert(partition, version);
                ensure!(
                    before < Some(version),
                    "in partition {partition}, version {version} came after {before:?}"
                );
            }
            _ => {}
        }
    }
    for operation in history {
        let Action::Publish { item, partition, version } = operation.action else { continue };
        if received.contains(&item) {
            ensure!(operation.outcome.may_have_applied(), "item {item} was refused, yet came");
        } else if operation.outcome == Outcome::Done {
            // A stream must deliver what was written after it opened. If it ended with a 410, that holds only up to the
            // last version that it delivered.
            let must_deliver = |(index, stream): (usize, &Stream)| {
                let passed = stream.reached.get(&partition).copied() > version;
                stream.opened < operation.start && (passed || index + 1 == streams.len())
            };
            ensure!(
                !streams.iter().enumerate().any(must_deliver),
                "item {item}, written at {:.1?}, never came",
                operation.end
            );
        }
    }
    ensure!(!received.is_empty(), "no event came");
    Ok(format!("{} events; {} times told that some were gone", received.len(), streams.len() - 1))
}
