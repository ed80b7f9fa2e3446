//! One run: a fresh cluster, traffic and faults side by side, then the checks.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use futures_util::future::try_join_all;
use serde_json::Value;

use crate::checks::{self, Check, Verdict};
use crate::cluster::{Cluster, Node};
use crate::faults::Nemesis;
use crate::history::{FaultRecord, History, Recorder, Workload};
use crate::http::{HttpClient, Request, SPACE};
use crate::old_client;
use crate::plan::Plan;
use crate::testbed::{Engine, Image, Testbed};
use crate::traffic::{self, Load, Traffic};

/// A finished run.
pub struct Run {
    pub plan: Plan,
    pub history: History,
    pub verdicts: Vec<Verdict>,
}

impl Run {
    /// Fails only if the testbed does. What goes wrong in the cluster is a verdict.
    pub async fn execute(
        engine: &Engine,
        image: &Image,
        old_binary: Option<&Path>,
        plan: Plan,
        on_healed: fn(&FaultRecord),
    ) -> Result<Self> {
        if plan.dir.exists() {
            fs::remove_dir_all(&plan.dir).with_context(|| format!("cannot clear {}", plan.dir.display()))?;
        }
        let workloads = [&[Workload::Probe, Workload::Health], plan.scenario.workloads].concat();
        let testbed = Testbed::create(engine, image, &plan).await?;
        let cluster = Cluster::new(testbed.hosts.iter().map(|host| host as &dyn Node), HttpClient::new()?);
        let mut history = History::default();
        let mut verdicts = Vec::new();
        let survived = async {
            set_up(&testbed, &cluster, &plan, &workloads).await.context("setting up")?;
            let recorder = Recorder::start();
            let traffic =
                Traffic::new(&cluster, &recorder, plan.scenario.partitions(), Load::FULL, plan.seed);
            let nemesis = Nemesis {
                plan: &plan,
                testbed: &testbed,
                cluster: &cluster,
                traffic: &traffic,
                recorder: &recorder,
            };
            let clients = try_join_all(workloads.iter().map(|workload| traffic.run(*workload)));
            let outcome = tokio::try_join!(clients, nemesis.run(on_healed));
            history = recorder.finish();
            outcome?;
            verdicts.push(Verdict::new(
                Check::Verify,
                cluster.verify().await.map(|()| "at one log position".into()),
            ));
            if let Some(binary) = old_binary.filter(|_| plan.scenario.upgrades) {
                verdicts.push(Verdict::new(Check::OldClient, old_client::check(&cluster, binary).await));
            }
            check_no_panic(&testbed)?;
            cluster.check_alive()
        };
        let survived = survived.await;
        testbed.remove().await?;

        // A run that was aborted lacks its final reads, so the checks would fail too and bury the cause.
        let was_aborted = verdicts.is_empty();
        if !was_aborted {
            verdicts.extend(checks::check_all(&workloads, &history));
        }
        verdicts.insert(
            0,
            Verdict::new(Check::Run, survived.map(|()| format!("{} faults", history.faults.len()))),
        );
        Ok(Self { plan, history, verdicts })
    }

    /// Whether every check passed or, with a planted bug, the right one failed.
    pub fn is_success(&self) -> bool {
        match self.plan.bug {
            None => self.verdicts.iter().all(|verdict| verdict.passed),
            Some(bug) => {
                let check = Check::Workload(bug.caught_by());
                self.verdicts.iter().any(|verdict| verdict.check == check && !verdict.passed)
            }
        }
    }
}

async fn set_up(testbed: &Testbed, cluster: &Cluster<'_>, plan: &Plan, workloads: &[Workload]) -> Result<()> {
    testbed.start_all().await?;
    cluster.wait_ready().await?;
    cluster.admin_call::<Value>(Request::put(SPACE, plan.scenario.space_settings())).await?;
    cluster.wait_fully_replicated().await?;
    try_join_all(workloads.iter().map(|workload| traffic::prepare(cluster, *workload, Load::FULL)))
        .await
        .map(drop)
}

fn check_no_panic(testbed: &Testbed) -> Result<()> {
    for host in &testbed.hosts {
        let log = host.log();
        if let Some(start) = log.find("panicked at") {
            bail!("{} {}", host.name, log[start..].lines().take(2).collect::<Vec<_>>().join(" "));
        }
    }
    Ok(())
}
