//! A lease ends neither early nor much too late, and its entry does not come back.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::history::{Action, Operation, Outcome};

/// A partition's clock may stand still while it has no primary.
const LATE_MAX: Duration = Duration::from_secs(5);
/// A partition's clock moves in steps.
const EARLY_MAX: Duration = Duration::from_millis(100);

pub fn has_seen_an_end(history: &[Operation]) -> bool {
    let mut granted = HashSet::new();
    history.iter().any(|operation| match (&operation.action, &operation.outcome) {
        (Action::Grant { entry, .. }, Outcome::Done) => {
            granted.insert(entry);
            false
        }
        (Action::Look { entry }, Outcome::Unmet) => granted.contains(entry),
        _ => false,
    })
}

pub fn check(history: &[Operation]) -> Result<String> {
    let mut ends = HashMap::new();
    let mut gone = HashMap::new();
    // One client does it all, so the history is in the order of events.
    for Operation { action, outcome, start, end, .. } in history {
        match (action, outcome) {
            (Action::Grant { entry, seconds }, Outcome::Done) => {
                let lease = Duration::from_secs(*seconds);
                ends.insert(entry, (*start + lease, *end + lease));
            }
            (Action::Look { entry }, Outcome::Done | Outcome::Unmet) => {
                let Some(&(earliest, latest)) = ends.get(entry) else { continue };
                if *outcome == Outcome::Done {
                    ensure!(
                        !gone.contains_key(entry),
                        "entry {entry} had expired, and was back at {start:.1?}"
                    );
                    ensure!(
                        *start < latest + LATE_MAX,
                        "entry {entry} was there {:.1?} after its lease",
                        *start - latest
                    );
                } else {
                    ensure!(
                        *end + EARLY_MAX > earliest,
                        "entry {entry} was gone {:.1?} early",
                        earliest - *end
                    );
                    gone.entry(entry).or_insert(end.saturating_sub(earliest));
                }
            }
            _ => {}
        }
    }
    let mut delays: Vec<_> = gone.into_values().collect();
    delays.sort();
    ensure!(!delays.is_empty(), "no lease was seen to end");
    Ok(format!("{} leases, half of them seen to end within {:.1?}", delays.len(), delays[delays.len() / 2]))
}
