//! Many runs side by side, and what is printed of them.

use std::collections::BTreeMap;
use std::io::{self, Write, stdout};
use std::ops::Range;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use tiergrid_cluster::coverage::Branch;

use crate::case::{Case, Variant};
use crate::outcome::Outcome;
use crate::plan::Fault;
use crate::shrink::shrink;
use crate::timeline::HARNESS;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(30);
/// Of the nodes' lines, a failure shows only the last ones.
const LOG_LINES_SHOWN: usize = 60;

pub struct Suite {
    pub seeds: Range<u64>,
    pub variant: Variant,
    pub jobs: usize,
    /// Whether to run the remaining seeds after a failure, and shrink nothing.
    pub keeps_going: bool,
    /// Whether to print each run's whole timeline.
    pub shows_timeline: bool,
}

#[derive(Default)]
struct Totals {
    seeds: u64,
    failures: u64,
    faults: BTreeMap<Fault, u64>,
    /// How often each was reached, and in how many runs.
    branches: BTreeMap<Branch, (u64, u64)>,
    calls: u64,
    simulated: Duration,
}

fn never(times: u64) -> &'static str {
    if times == 0 { "  never" } else { "" }
}

impl Totals {
    fn add(&mut self, outcome: &Outcome) {
        self.seeds += 1;
        self.failures += u64::from(outcome.violation.is_some());
        self.calls += outcome.calls;
        self.simulated += outcome.simulated;
        outcome.faults.iter().for_each(|(fault, count)| *self.faults.entry(*fault).or_default() += count);
        for (branch, count) in &outcome.branches {
            let (times, runs) = self.branches.entry(*branch).or_default();
            (*times, *runs) = (*times + count, *runs + 1);
        }
    }

    fn summary(&self, began: Instant) -> String {
        let count = |is_task| {
            self.faults
                .iter()
                .filter(|(fault, _)| fault.is_task() == is_task)
                .map(|(_, count)| count)
                .sum::<u64>()
        };
        format!(
            "seeds: {}, faults: {}, operator's tasks: {}, calls checked: {}; {} s simulated in {:.1} s; {} failed",
            self.seeds,
            count(false),
            count(true),
            self.calls,
            self.simulated.as_secs(),
            began.elapsed().as_secs_f64(),
            self.failures
        )
    }

    fn print_coverage(&self) -> io::Result<()> {
        writeln!(stdout(), "\n{:<24} {:>10}", "fault or task", "struck")?;
        for fault in Fault::ALL {
            let times = self.faults.get(fault).unwrap_or(&0);
            writeln!(stdout(), "{:<24} {times:>10}{}", format!("{fault:?}"), never(*times))?;
        }
        writeln!(stdout(), "\n{:<24} {:>10} {:>9}", "branch", "reached", "in seeds")?;
        for branch in Branch::ALL {
            let (times, runs) = self.branches.get(branch).unwrap_or(&(0, 0));
            writeln!(stdout(), "{:<24} {times:>10} {runs:>9}{}", format!("{branch:?}"), never(*times))?;
        }
        writeln!(stdout())
    }
}

impl Suite {
    /// Returns whether every run passed.
    pub fn run(&self) -> Result<bool> {
        let began = Instant::now();
        let mut next_progress = began + PROGRESS_INTERVAL;
        let mut totals = Totals::default();
        let mut first_failure = None;
        let seeds = &Mutex::new(self.seeds.clone());
        let (sender, finished) = mpsc::sync_channel(self.jobs);
        thread::scope(|scope| {
            for sender in vec![sender; self.jobs] {
                scope.spawn(move || {
                    for seed in std::iter::from_fn(|| seeds.lock().next()) {
                        let case = Case { seed, variant: self.variant.clone() };
                        let run = case.run();
                        if !self.keeps_going && run.as_ref().is_ok_and(|outcome| outcome.violation.is_some())
                        {
                            *seeds.lock() = 0..0;
                        }
                        if sender.send(run.map(|outcome| (case, outcome))).is_err() {
                            return;
                        }
                    }
                });
            }
            for run in finished {
                let (case, outcome) = run.inspect_err(|_| eprintln!("so far: {}", totals.summary(began)))?;
                totals.add(&outcome);
                self.print_run(&case, &outcome)?;
                if outcome.violation.is_some() && !self.keeps_going && first_failure.is_none() {
                    first_failure = Some((case, outcome));
                }
                if Instant::now() >= next_progress {
                    next_progress += PROGRESS_INTERVAL;
                    eprintln!("so far: {}", totals.summary(began));
                }
            }
            anyhow::Ok(())
        })?;
        match first_failure {
            Some((case, outcome)) if !self.shows_timeline => print_failure(case, outcome)?,
            None if totals.seeds > 1 => totals.print_coverage()?,
            _ => {}
        }
        writeln!(stdout(), "{}", totals.summary(began))?;
        Ok(totals.failures == 0)
    }

    fn print_run(&self, case: &Case, outcome: &Outcome) -> io::Result<()> {
        if self.shows_timeline {
            writeln!(stdout(), "seed {}:", case.seed)?;
            outcome.timeline.iter().try_for_each(|line| writeln!(stdout(), "{line}"))?;
        }
        match &outcome.violation {
            Some(violation) => {
                writeln!(stdout(), "seed {} FAILED, trace {:016x}: {violation}", case.seed, outcome.trace)
            }
            None if self.shows_timeline || self.seeds.end - self.seeds.start == 1 => {
                writeln!(stdout(), "seed {} passed, trace {:016x}", case.seed, outcome.trace)
            }
            None => Ok(()),
        }
    }
}

fn print_failure(case: Case, outcome: Outcome) -> Result<()> {
    writeln!(
        stdout(),
        "Repeat it with: make simulate ARGS=\"{case} --timeline\"\nLooking for fewer steps that do the same, for up to 90 s."
    )?;
    let (case, outcome) = shrink(case, outcome)?;
    let first_shown = outcome.timeline.len().saturating_sub(LOG_LINES_SHOWN);
    for (number, line) in outcome.timeline.iter().enumerate() {
        if number >= first_shown || line.split_whitespace().nth(1) == Some(HARNESS) {
            writeln!(stdout(), "{line}")?;
        }
    }
    writeln!(stdout(), "Repeat this with: make simulate ARGS=\"{case} --timeline\"")?;
    Ok(())
}
