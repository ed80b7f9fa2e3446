//! All the runs of one command: chooses scenarios, runs each with each seed, cleans up, and writes the report.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::signal::unix::{SignalKind, signal};

use crate::plan::Plan;
use crate::report;
use crate::run::Run;
use crate::scenario::{Bug, SCENARIOS, Scenario, Storage};
use crate::testbed::{Engine, Gluster, Image};

pub struct Suite {
    /// The node to test.
    pub binary: PathBuf,
    /// The release that the upgrade scenarios start from.
    pub old_binary: Option<PathBuf>,
    pub seeds: Range<u64>,
    /// For how long each run repeats its faults.
    pub duration: Duration,
    pub output: PathBuf,
}

impl Suite {
    /// Runs the scenarios that are named, or else the short set or all.
    ///
    /// A scenario that cannot run here is an error if it was named. Otherwise it is skipped, with a warning at the end.
    pub async fn run_scenarios(&self, named: &[String], short: bool) -> Result<()> {
        let is_named = |s: &Scenario| named.iter().any(|name| name == s.name);
        let mut chosen = Vec::new();
        let mut skipped = Vec::new();
        for scenario in SCENARIOS.iter().filter(|s| (named.is_empty() || is_named(s)) && (s.short || !short))
        {
            let missing = match scenario.storage {
                Storage::Gluster => Gluster::missing_prerequisite(),
                _ => (scenario.upgrades && self.old_binary.is_none())
                    .then_some("it needs the old build, so give --old-binary, or use `make chaos`"),
            };
            match missing.map(|missing| format!("`{}` cannot run: {missing}", scenario.name)) {
                None => chosen.push((scenario, None)),
                Some(reason) if is_named(scenario) => bail!(reason),
                Some(reason) => skipped.push(reason),
            }
        }
        let outcome = self.run(&chosen).await;
        skipped.iter().for_each(|reason| eprintln!("warning: {reason}"));
        outcome
    }

    /// Plants each bug in a run of its own, and fails unless the right check catches it.
    pub async fn run_planted(&self, bugs: &[Bug]) -> Result<()> {
        self.run(&bugs.iter().map(|bug| (bug.scenario(), Some(*bug))).collect::<Vec<_>>()).await
    }

    async fn run(&self, chosen: &[(&'static Scenario, Option<Bug>)]) -> Result<()> {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let engine = Engine::connect().await?;
        fs::create_dir_all(&self.output)
            .with_context(|| format!("cannot create {}", self.output.display()))?;
        let output = self.output.canonicalize()?;
        let plans = (self.seeds.clone())
            .flat_map(|seed| chosen.iter().map(move |choice| (seed, choice)))
            .map(|(seed, (scenario, bug))| Plan::new(scenario, seed, self.duration, *bug, &output));

        let mut runs = Vec::new();
        let outcome = tokio::select! {
            outcome = self.execute_all(&engine, plans, &mut runs) => outcome,
            _ = interrupt.recv() => Err(anyhow!("interrupted")),
            _ = terminate.recv() => Err(anyhow!("terminated")),
        };
        let cleaned_up = engine.clean_up().await.context("cannot remove the containers");
        if !runs.is_empty() {
            let page = output.join("report.html");
            fs::write(&page, report::page(&runs))?;
            println!("\nReport: {}\n{}", page.display(), report::summary(&runs).join("\n"));
        }
        outcome.and(cleaned_up)?;
        ensure!(runs.iter().all(Run::is_success), "not every run passed");
        Ok(())
    }

    /// Adds each finished run to `runs`, so that it is reported even if a later one is interrupted.
    async fn execute_all(
        &self,
        engine: &Engine,
        plans: impl Iterator<Item = Plan>,
        runs: &mut Vec<Run>,
    ) -> Result<()> {
        let old_binary = self.old_binary.as_deref();
        engine.clean_up().await?;
        let image = Image::build(engine, &self.binary, old_binary).await?;
        engine.create_network().await?;
        for plan in plans {
            report::print_plan(&plan);
            let run = Run::execute(engine, &image, old_binary, plan, report::print_fault).await?;
            report::save_if_failed(&run)?;
            report::print_verdicts(&run);
            runs.push(run);
        }
        Ok(())
    }
}
