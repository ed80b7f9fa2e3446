//! Works through a plan: one fault at a time, with a full recovery after each.

use std::time::Duration;

use anyhow::{Context, Result};
use tiergrid_api::PartitionView;
use tokio::time::sleep;

use super::{Nemesis, admin_tasks};
use crate::history::FaultRecord;
use crate::http::Request;
use crate::plan::{FAULT_INTERVAL, Step};
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

/// How long a fault waits for its target to get its share of primaries back.
const BALANCE_TIMEOUT: Duration = Duration::from_secs(8);
/// Long enough for a fault to take effect, and over before a successor is elected.
const WRITE_PAUSE_INTO_FAULT: Duration = Duration::from_secs(1);

impl Nemesis<'_> {
    /// Injects every fault of the plan, and then stops the traffic. Calls `on_healed` as soon as a fault is undone.
    pub async fn run(&self, on_healed: fn(&FaultRecord)) -> Result<()> {
        for step in &self.plan.steps {
            sleep(FAULT_INTERVAL).await;
            let step = &self.choose_target(step).await?;
            let target = self.cluster.node(step.target).name();
            let what = format!("{:?} on {target} at {:.1?}", step.fault, self.recorder.now());
            self.run_step(step, on_healed).await.context(what)?;
        }
        sleep(FAULT_INTERVAL).await;
        self.traffic.stop();
        Ok(())
    }

    /// Moves on to the next node that has a primary, if the fault needs one or primaries do not return by themselves.
    async fn choose_target(&self, step: &Step) -> Result<Step> {
        let cluster = self.cluster;
        let mut step = step.clone();
        if step.fault.revokes_locks() || self.plan.scenario.backups == 0 {
            let partitions = cluster.wait_fully_replicated().await?;
            let has_primary = |index: &usize| primaries_on(&partitions, cluster.nodes[*index].name()) > 0;
            let mut candidates = (step.target..cluster.nodes.len()).chain(0..step.target);
            step.target = candidates.find(has_primary).context("no node has a primary")?;
        }
        Ok(step)
    }

    async fn run_step(&self, step: &Step, on_healed: fn(&FaultRecord)) -> Result<()> {
        let cluster = self.cluster;
        let target = cluster.node(step.target).name().to_owned();
        let count_primaries = async || {
            let count = primaries_on(&cluster.partitions().await?, &target);
            Ok((count > 0).then_some(count))
        };
        // A fault tests the most when it hits a primary, but it goes ahead without one.
        let primaries =
            wait_for("a primary on the target", BALANCE_TIMEOUT, count_primaries).await.unwrap_or(0);
        let admin_task = match step.admin_task {
            Some(task) => Some(admin_tasks::begin(cluster, task, step).await?),
            None => None,
        };
        if self.plan.scenario.quiesces {
            self.traffic.pause_writes(Duration::MAX);
            self.wait_for_quiescence().await?;
            self.traffic.pause_writes(WRITE_PAUSE_INTO_FAULT);
        }

        let start = self.recorder.now();
        let evidence = self.inject(step).await?;
        let healed = self.recorder.now();
        let record =
            FaultRecord { fault: step.fault, target, primaries, admin_task, start, healed, evidence };
        on_healed(&record);
        self.recorder.record_fault(record);

        self.traffic.wait_for_writes(RECOVERY_TIMEOUT).await?;
        cluster.wait_fully_replicated().await?;
        if let Some(task) = step.admin_task {
            admin_tasks::finish(cluster, task, step).await?;
            cluster.wait_fully_replicated().await?;
        }
        Ok(())
    }

    async fn wait_for_quiescence(&self) -> Result<()> {
        wait_for("every partition to rest", RECOVERY_TIMEOUT, async || {
            let mut quiescent = 0;
            for node in 0..self.cluster.nodes.len() {
                let metrics = self.cluster.send(node, &Request::get("/metrics")).await.body;
                let mut lines = metrics.as_str().unwrap_or_default().lines();
                let series = lines.find(|line| line.starts_with("tiergrid_resting_primaries"));
                quiescent +=
                    series.and_then(|line| line.rsplit(' ').next()?.parse::<usize>().ok()).unwrap_or(0);
            }
            Ok((quiescent == self.plan.scenario.partitions().ids().len()).then_some(()))
        })
        .await
    }
}

fn primaries_on(partitions: &[PartitionView], node: &str) -> usize {
    partitions.iter().filter_map(PartitionView::primary).filter(|it| it.node.as_str() == node).count()
}
