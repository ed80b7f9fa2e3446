//! What one run will do. It follows from the scenario, the seed and the duration alone.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tiergrid_api::Span;

use crate::history::Fault;
use crate::scenario::{AdminTask, Bug, Scenario};

/// Traffic runs undisturbed for this long before each fault, and after the last.
pub const FAULT_INTERVAL: Duration = Duration::from_millis(1500);

pub struct Plan {
    pub scenario: &'static Scenario,
    pub seed: u64,
    pub bug: Option<Bug>,
    pub steps: Vec<Step>,
    /// Where the run keeps its nodes' files, and after a failure its history.
    pub dir: PathBuf,
    duration: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub admin_task: Option<AdminTask>,
    pub fault: Fault,
    /// The index of the node that the fault hits. A network partition is laid out around it.
    pub target: usize,
    /// How long it lasts.
    pub duration: Duration,
    /// A random number for the remaining choices, such as which byte is damaged.
    pub entropy: u64,
}

impl Step {
    fn new(fault: Fault, target: usize, random: &mut StdRng) -> Self {
        let duration = Duration::from_millis(random.random_range(fault.duration_millis()));
        Self { admin_task: None, fault, target, duration, entropy: random.random() }
    }
}

/// A whole upgrade, in which one node goes back and forward again. `faults` are spread over the stages with mixed builds.
fn upgrade_around(faults: &[Step], nodes: usize, random: &mut StdRng) -> Vec<Step> {
    let mut order: Vec<_> = (0..nodes).collect();
    order.shuffle(random);
    let [returning, late] = [(); 2].map(|()| random.random_range(0..nodes));
    let share = |turn| faults.iter().skip(turn).step_by(nodes).cloned();
    let mut steps = Vec::new();
    for (turn, node) in order.iter().enumerate() {
        steps.push(Step::new(Fault::Upgrade, *node, random));
        if turn + 1 == nodes {
            steps.push(Step::new(Fault::Downgrade, returning, random));
        }
        steps.extend(share(turn));
    }
    steps.push(Step::new(Fault::Upgrade, returning, random));
    order.shuffle(random);
    steps.extend(order.iter().map(|node| Step::new(Fault::LiftHold, *node, random)));
    steps.push(Step::new(Fault::LateDowngrade, late, random));
    steps
}

impl Plan {
    /// Goes through the scenario's faults in shuffled rounds: one whole round, and on until `duration` is used.
    pub fn new(
        scenario: &'static Scenario,
        seed: u64,
        duration: Duration,
        bug: Option<Bug>,
        output: &Path,
    ) -> Self {
        let label = bug.map_or(scenario.name.to_owned(), |bug| bug.to_string());
        let dir = output.join(format!("{label}-{seed}"));
        let mut plan = Self { scenario, seed, bug, steps: Vec::new(), dir, duration };
        let mut random = StdRng::seed_from_u64(seed);
        let mut admin_tasks = scenario.admin_tasks.iter().copied().cycle();
        let mut round = Vec::new();
        while plan.steps.len() < scenario.faults.len() || plan.length() < duration {
            if round.is_empty() {
                round = scenario.faults.to_vec();
                round.shuffle(&mut random);
            }
            let fault = round.pop().expect("a scenario has faults");
            let admin_task = if fault.revokes_locks() { None } else { admin_tasks.next() };
            let target = random.random_range(0..scenario.nodes);
            plan.steps.push(Step { admin_task, ..Step::new(fault, target, &mut random) });
        }
        if scenario.upgrades {
            plan.steps = upgrade_around(&plan.steps, scenario.nodes, &mut random);
        }
        plan
    }

    /// How long the run takes, leaving out the time that the cluster needs to recover.
    pub fn length(&self) -> Duration {
        self.steps.iter().map(|step| FAULT_INTERVAL + step.duration).sum()
    }

    /// The central storage.
    pub fn shared_dir(&self) -> PathBuf {
        self.dir.join("shared")
    }

    /// The command that repeats the run.
    pub fn command(&self) -> String {
        match self.bug {
            Some(bug) => format!("make chaos-planted ARGS=\"--bug {bug} --seed {}\"", self.seed),
            None => format!(
                "make chaos ARGS=\"--scenario {} --seed {} --duration {}\"",
                self.scenario.name,
                self.seed,
                Span::from(self.duration)
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::SCENARIOS;

    #[test]
    fn a_seed_fixes_the_schedule_and_every_fault_is_in_it() {
        let steps = |scenario, seed, seconds| {
            Plan::new(scenario, seed, Duration::from_secs(seconds), None, Path::new("")).steps
        };
        for scenario in SCENARIOS {
            assert_eq!(steps(scenario, 1, 200), steps(scenario, 1, 200));
            assert_ne!(steps(scenario, 1, 200), steps(scenario, 2, 200));
            let shortest = steps(scenario, 1, 0);
            assert!(scenario.faults.iter().all(|fault| shortest.iter().any(|step| step.fault == *fault)));
            assert!(steps(scenario, 1, 200).len() > shortest.len());
        }
    }

    #[test]
    fn an_upgrades_faults_are_injected_only_while_the_builds_are_mixed() {
        for (scenario, seed) in SCENARIOS.iter().filter(|it| it.upgrades).cycle().zip(0..20) {
            let mut is_old = vec![true; scenario.nodes];
            for step in Plan::new(scenario, seed, Duration::from_secs(seed * 5), None, Path::new("")).steps {
                match step.fault {
                    Fault::Upgrade | Fault::Downgrade => is_old[step.target] = step.fault == Fault::Downgrade,
                    Fault::LiftHold | Fault::LateDowngrade => assert!(!is_old.contains(&true)),
                    _ => assert!(is_old.contains(&true) && is_old.contains(&false)),
                }
            }
        }
    }
}
