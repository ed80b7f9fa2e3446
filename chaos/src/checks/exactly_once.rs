//! Things that must happen exactly once: increments, and the finishing of jobs.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};

use crate::history::{Action, Operation, Outcome};

pub fn counters(history: &[Operation]) -> Result<String> {
    #[derive(Default)]
    struct Counter {
        reached: BTreeSet<u64>,
        unknown: u64,
        total: Option<u64>,
    }
    let mut counters = BTreeMap::<u64, Counter>::new();
    for operation in history {
        match (&operation.action, &operation.outcome) {
            (&Action::Increment { counter, value }, Outcome::Done | Outcome::Unmet) => {
                let value = value.with_context(|| format!("counter {counter} is gone"))?;
                ensure!(
                    counters.entry(counter).or_default().reached.insert(value),
                    "counter {counter} reached {value} twice"
                );
            }
            (&Action::Increment { counter, .. }, Outcome::Unknown) => {
                counters.entry(counter).or_default().unknown += 1
            }
            (&Action::Total { counter, value }, _) => counters.entry(counter).or_default().total = value,
            _ => {}
        }
    }
    let mut increments = 0;
    for (name, Counter { reached, unknown, total }) in counters {
        let total = total.with_context(|| format!("counter {name} could not be read at the end"))?;
        let known = reached.len() as u64;
        ensure!(
            (known..=known + unknown).contains(&total),
            "counter {name} is {total} after {known} acknowledged increments and {unknown} unknown ones"
        );
        increments += known;
    }
    ensure!(increments > 0, "no increment was acknowledged");
    Ok(format!("{increments} increments"))
}

/// Relies on the workload having emptied the queue at the end.
pub fn jobs(history: &[Operation]) -> Result<String> {
    let mut open = BTreeSet::new();
    let mut refused = BTreeSet::new();
    let mut finished = BTreeSet::new();
    let mut perhaps_finished = BTreeSet::new();
    for operation in history {
        match (&operation.action, &operation.outcome) {
            (&Action::Enqueue { job }, Outcome::Done) => drop(open.insert(job)),
            (&Action::Enqueue { job }, Outcome::Refused(_)) => drop(refused.insert(job)),
            (&Action::Finish { job }, Outcome::Done) => {
                ensure!(finished.insert(job), "job {job} was finished twice")
            }
            (&Action::Finish { job }, Outcome::Unknown) => drop(perhaps_finished.insert(job)),
            _ => {}
        }
    }
    open.retain(|job| !finished.contains(job) && !perhaps_finished.contains(job));
    ensure!(open.is_empty(), "jobs {open:?} were acknowledged, and vanished unfinished");
    ensure!(refused.is_disjoint(&finished), "jobs {:?} were refused, yet ran", &refused & &finished);
    ensure!(!finished.is_empty(), "no job was finished");
    Ok(format!("{} jobs", finished.len()))
}
