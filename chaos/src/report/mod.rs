//! What a person reads: lines in the terminal, and one page.

mod artifacts;
mod chart;
mod page;

use std::collections::BTreeSet;
use std::time::Duration;

pub use self::artifacts::save_if_failed;
pub use self::page::page;
use crate::checks::health::OutageSummary;
use crate::checks::recovery;
use crate::history::{Fault, FaultRecord};
use crate::plan::Plan;
use crate::run::Run;

fn title(plan: &Plan) -> String {
    match plan.bug {
        Some(bug) => format!("planted bug {bug}, seed {}", plan.seed),
        None => format!("{}, seed {}", plan.scenario.name, plan.seed),
    }
}

fn result(run: &Run) -> &'static str {
    match (run.plan.bug, run.is_success()) {
        (None, true) => "passed",
        (None, false) => "FAILED",
        (Some(_), true) => "caught",
        (Some(_), false) => "NOT CAUGHT",
    }
}

/// A fault's target, and the admin task that it interrupted.
fn describe_target(record: &FaultRecord) -> String {
    let target = if record.fault.targets_all_nodes() { "all nodes" } else { &record.target };
    record.admin_task.as_ref().map_or(target.to_owned(), |admin_task| format!("{target}, while {admin_task}"))
}

/// Nodes' replies and logs end up in the page, and must stay text there.
fn escape(text: impl ToString) -> String {
    text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn print_plan(plan: &Plan) {
    println!("\n{}: {}", title(plan), plan.scenario.about);
}

pub fn print_fault(record: &FaultRecord) {
    let FaultRecord { start, fault, evidence, .. } = record;
    println!("  {:>6.1}s  {fault:?} of {}: {evidence}", start.as_secs_f64(), describe_target(record));
}

pub fn print_verdicts(run: &Run) {
    for verdict in &run.verdicts {
        println!(
            "  {:>7}  {:<37} {}",
            if verdict.passed { "ok" } else { "BROKEN" },
            verdict.check,
            verdict.detail
        );
    }
    println!("  {}", result(run));
    if !run.is_success() {
        println!("  History and logs: {}\n  To repeat it: {}", run.plan.dir.display(), run.plan.command());
    }
}

/// For each crash of a primary, how long it was until writes resumed. A scenario that pauses writes has no such times.
fn failover_times(run: &Run) -> impl Iterator<Item = Duration> {
    let faults = run.history.faults.iter().filter(|_| !run.plan.scenario.quiesces);
    let crashes = faults.filter(|record| record.fault == Fault::Crash && record.primaries > 0);
    crashes.map(|record| recovery::outage(&run.history.operations, record))
}

/// The figures over all runs, a sentence each.
pub fn summary(runs: &[Run]) -> Vec<String> {
    let faults: usize = runs.iter().map(|run| run.history.faults.len()).sum();
    let calls: usize = runs.iter().map(|run| run.history.operations.len()).sum();
    let seeds = runs.iter().map(|run| run.plan.seed).collect::<BTreeSet<_>>().len();
    let mut lines = vec![format!("Runs: {}. Seeds: {seeds}. Faults: {faults}. Calls: {calls}.", runs.len())];
    let mut failovers: Vec<Duration> = runs.iter().flat_map(failover_times).collect();
    failovers.sort();
    if let Some(worst) = failovers.last() {
        let count = failovers.len();
        let median = failovers[failovers.len() / 2];
        lines.push(format!(
            "Crashes of a primary: {count}. Writes resumed after {median:.2?} (median), {worst:.2?} (worst)."
        ));
    }
    lines.push(
        runs.iter()
            .fold(OutageSummary::default(), |summary, run| summary.including(&run.history.operations))
            .to_string(),
    );
    let failed = runs.iter().filter(|run| !run.is_success()).count();
    lines.push(format!("{} passed, {failed} failed", runs.len() - failed));
    lines
}
