//! One run: a fresh cluster, traffic and faults side by side, then the checks.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::future::try_join_all;
use serde_json::Value;
use tiergrid_api::PartitionView;
use tokio::time::sleep;

use crate::checks::{self, Check, Verdict, recovery};
use crate::faults::{Fault, FaultRecord};
use crate::history::{Action, Operation, Outcome};
use crate::http::{Request, SPACE};
use crate::old_client;
use crate::plan::{FAULT_INTERVAL, Plan, Step};
use crate::testbed::{Engine, Grid, Image, RECOVERY_TIMEOUT, wait_for};
use crate::traffic::{Stage, Workload};

/// How long a fault waits for its target to get its share of primaries back.
const BALANCE_TIMEOUT: Duration = Duration::from_secs(8);
/// Long enough for a fault to take effect, and over before a successor is elected.
const WRITE_PAUSE_INTO_FAULT: Duration = Duration::from_secs(1);

pub struct Run {
    pub plan: Plan,
    pub faults: Vec<FaultRecord>,
    pub history: Vec<Operation>,
    pub verdicts: Vec<Verdict>,
}

impl Run {
    /// Fails only if the rig does. What goes wrong in the cluster is a verdict.
    pub async fn execute(
        engine: &Engine,
        image: &Image,
        old_binary: Option<&Path>,
        plan: Plan,
    ) -> Result<Self> {
        if plan.dir.exists() {
            fs::remove_dir_all(&plan.dir).with_context(|| format!("cannot clear {}", plan.dir.display()))?;
        }
        let workloads = [&[Workload::Probe, Workload::Health], plan.scenario.workloads].concat();
        let grid = Grid::create(engine, image, &plan).await?;
        let mut faults = Vec::new();
        let mut history = Vec::new();
        let mut verdicts = Vec::new();
        let survived = async {
            prepare(&grid, &plan, &workloads).await.context("setting up")?;
            let stage = Stage::new(&grid, &plan);
            let traffic = try_join_all(workloads.iter().map(|workload| workload.run(&stage)));
            let outcome = tokio::try_join!(traffic, disturb(&stage, &mut faults));
            history = stage.history.into_inner();
            outcome?;
            verdicts.push(Verdict::new(
                Check::Verify,
                grid.verify().await.map(|()| "at one log position".into()),
            ));
            if let Some(binary) = old_binary.filter(|_| plan.scenario.upgrades) {
                verdicts.push(Verdict::new(Check::OldClient, old_client::check(&grid, binary).await));
            }
            check_no_panic(&grid)
        };
        let survived = survived.await;
        grid.remove().await?;

        // A run that broke off has no last reads, and one cause is better than ten echoes of it.
        if !verdicts.is_empty() {
            verdicts.extend(checks::check_all(&workloads, &history, &faults));
        }
        verdicts.insert(0, Verdict::new(Check::Run, survived.map(|()| format!("{} faults", faults.len()))));
        Ok(Self { plan, faults, history, verdicts })
    }

    /// Whether every promise was kept or, with a planted bug, the right one was broken.
    pub fn is_success(&self) -> bool {
        match self.plan.bug {
            None => self.verdicts.iter().all(|verdict| verdict.passed),
            Some(bug) => self.verdicts.iter().any(|verdict| verdict.check == bug.trap().1 && !verdict.passed),
        }
    }

    /// For each crash of a primary, how long it was until writes resumed.
    pub fn failovers(&self) -> impl Iterator<Item = Duration> {
        let faults = self.faults.iter().filter(|_| !self.plan.scenario.quiesces);
        let crashes = faults.filter(|record| record.fault == Fault::Crash && record.primaries > 0);
        crashes.map(|record| recovery::outage(&self.history, record))
    }

    /// After a failure, adds the history to the nodes' logs and data. Otherwise removes those.
    pub fn save_if_failed(&self) -> Result<()> {
        let dir = &self.plan.dir;
        if self.is_success() {
            return Ok(fs::remove_dir_all(dir)?);
        }
        fs::write(dir.join("repeat.sh"), self.plan.command() + "\n")?;
        fs::write(dir.join("faults.json"), serde_json::to_vec_pretty(&self.faults)?)?;
        let mut file = BufWriter::new(File::create(dir.join("history.jsonl"))?);
        for operation in &self.history {
            serde_json::to_writer(&mut file, operation)?;
            writeln!(file)?;
        }
        Ok(file.flush()?)
    }
}

async fn prepare(grid: &Grid, plan: &Plan, workloads: &[Workload]) -> Result<()> {
    grid.start_all().await?;
    grid.wait_ready().await?;
    grid.admin_call::<Value>(Request::put(SPACE, plan.scenario.space_settings())).await?;
    grid.wait_fully_replicated().await?;
    try_join_all(workloads.iter().map(|workload| workload.prepare(grid))).await.map(drop)
}

async fn disturb(stage: &Stage<'_>, faults: &mut Vec<FaultRecord>) -> Result<()> {
    for step in &stage.plan.steps {
        sleep(FAULT_INTERVAL).await;
        let step = &choose_target(stage, step).await?;
        let what =
            format!("{:?} on {} at {:.1?}", step.fault, stage.grid.host(step.target).name, stage.now());
        run_step(stage, step, faults).await.context(what)?;
    }
    sleep(FAULT_INTERVAL).await;
    stage.stop();
    Ok(())
}

/// Turns to the next node that has a primary, if the fault needs one or primaries do not come back by themselves.
async fn choose_target(stage: &Stage<'_>, step: &Step) -> Result<Step> {
    let grid = stage.grid;
    let mut step = step.clone();
    if step.fault.revokes_locks() || stage.plan.scenario.backups == 0 {
        let partitions = grid.wait_fully_replicated().await?;
        let leads = |index: &usize| led_by(&partitions, &grid.hosts[*index].name) > 0;
        let mut round = (step.target..grid.hosts.len()).chain(0..step.target);
        step.target = round.find(leads).context("no node has a primary")?;
    }
    Ok(step)
}

fn led_by(partitions: &[PartitionView], node: &str) -> usize {
    partitions.iter().filter_map(PartitionView::primary).filter(|it| it.node.as_str() == node).count()
}

async fn run_step(stage: &Stage<'_>, step: &Step, faults: &mut Vec<FaultRecord>) -> Result<()> {
    let grid = stage.grid;
    let target = grid.host(step.target).name.clone();
    let leads = async || {
        let led = led_by(&grid.partitions().await?, &target);
        Ok((led > 0).then_some(led))
    };
    // A fault tells most if it strikes a primary, but the target need not be one.
    let primaries = wait_for("a primary on the target", BALANCE_TIMEOUT, leads).await.unwrap_or(0);
    let admin_task = match step.admin_task {
        Some(admin_task) => Some(admin_task.begin(grid, step).await?),
        None => None,
    };
    if stage.plan.scenario.quiesces {
        stage.pause_writes(Duration::MAX);
        wait_for_quiescence(stage).await?;
        stage.pause_writes(WRITE_PAUSE_INTO_FAULT);
    }

    let start = stage.now();
    let evidence = crate::faults::inject(stage, step).await?;
    let record = FaultRecord {
        fault: step.fault,
        target,
        primaries,
        admin_task,
        start,
        healed: stage.now(),
        evidence,
    };
    crate::report::print_fault(&record);
    faults.push(record);

    wait_for_writes(stage).await?;
    grid.wait_fully_replicated().await?;
    if let Some(admin_task) = step.admin_task {
        admin_task.finish(grid, step).await?;
        grid.wait_fully_replicated().await?;
    }
    Ok(())
}

/// Waits until every partition has acknowledged another probe.
async fn wait_for_writes(stage: &Stage<'_>) -> Result<()> {
    let known = stage.history.lock().len();
    wait_for("every partition to take a write", RECOVERY_TIMEOUT, async || {
        stage.grid.check_alive()?;
        let history = stage.history.lock();
        let done = || history[known..].iter().filter(|operation| operation.outcome == Outcome::Done);
        let took_one = |id| {
            done().any(|operation| matches!(operation.action, Action::Probe { partition } if partition == id))
        };
        Ok(stage.plan.scenario.partitions().ids().all(took_one).then_some(()))
    })
    .await
}

async fn wait_for_quiescence(stage: &Stage<'_>) -> Result<()> {
    wait_for("every partition to rest", RECOVERY_TIMEOUT, async || {
        let mut quiescent = 0;
        for host in &stage.grid.hosts {
            let metrics = stage.grid.http.send(&host.url, &Request::get("/metrics")).await.body;
            let mut lines = metrics.as_str().unwrap_or_default().lines();
            let series = lines.find(|line| line.starts_with("tiergrid_resting_primaries"));
            quiescent += series.and_then(|line| line.rsplit(' ').next()?.parse::<usize>().ok()).unwrap_or(0);
        }
        Ok((quiescent == stage.plan.scenario.partitions().ids().len()).then_some(()))
    })
    .await
}

fn check_no_panic(grid: &Grid) -> Result<()> {
    for host in &grid.hosts {
        let log = host.log();
        if let Some(start) = log.find("panicked at") {
            bail!("{} {}", host.name, log[start..].lines().take(2).collect::<Vec<_>>().join(" "));
        }
    }
    grid.check_alive()
}
