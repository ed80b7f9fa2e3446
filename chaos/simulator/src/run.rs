//! One run, which has this whole program to itself: a fresh cluster, traffic and faults side by side, then the checks.

use std::cell::OnceCell;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use serde_json::Value;
use tiergrid_chaos::checks::{self, Check};
use tiergrid_chaos::cluster::{Cluster, Node};
use tiergrid_chaos::history::{History, Recorder, Workload};
use tiergrid_chaos::http::{Request, SPACE};
use tiergrid_chaos::traffic::{self, Traffic};
use tiergrid_chaos::wait::wait_for;
use tiergrid_cluster::coverage;

use crate::fleet::{Fleet, SimulatedHttp};
use crate::invariants::Invariants;
use crate::nemesis::{self, Nemesis};
use crate::os::machine::{self, Machine};
use crate::os::{self, clock, network, process, trace};
use crate::outcome::{self, Outcome, fail};
use crate::plan::Plan;
use crate::recovery::await_whole;
use crate::timeline;

/// How long the traffic may go on after the faults, until each workload has something to check.
const TAIL_MAX: Duration = Duration::from_secs(600);

/// Runs a plan in the empty directory `dir`. The program must [exit](os::exit) soon after.
pub fn execute(plan: Plan, dir: &Path, verbose: bool) -> Outcome {
    timeline::collect_logs(dir, verbose);
    coverage::observe(nemesis::note_branch);
    panic::set_hook(Box::new(|panic| {
        let who =
            machine::current().map_or("the simulator".to_owned(), |process| process.machine.to_string());
        fail("nothing panics", format!("{who} {panic}"));
    }));
    network::set_latency(plan.shape.latency);
    let fleet = Fleet::new(plan, dir);
    os::begin(fleet.plan.seed);
    timeline::note(fleet.plan.describe());
    let history = Rc::new(OnceCell::new());
    let recorded = history.clone();
    process::start_harness(async move {
        match drive(fleet).await {
            Ok(history) => drop(recorded.set(history)),
            Err(error) => fail("the run gets to its end", error),
        }
    });
    let mut invariants = Invariants::default();
    // The hook has recorded a panic.
    let _ = panic::catch_unwind(AssertUnwindSafe(|| {
        while history.get().is_none() && !outcome::has_failed() {
            if let Some(node) = process::step().and_then(|process| fleet.host(process.machine).running()) {
                invariants.check(&node);
            }
        }
    }));
    std::mem::forget(invariants);
    os::end();
    if let Some(history) = history.get() {
        if verbose {
            timeline::add_calls(&history.operations);
        }
        check(&fleet.plan.workloads, history);
    }
    let found = outcome::update(std::mem::take);
    Outcome { simulated: clock::now(), trace: trace::hash(), timeline: timeline::lines(), ..found }
}

async fn drive(fleet: &'static Fleet) -> Result<History> {
    let plan = &fleet.plan;
    let cluster = Cluster::new(fleet.hosts.iter().map(|host| host as &dyn Node), SimulatedHttp(fleet));
    set_up(fleet, &cluster).await.context("setting up")?;

    timeline::begin_traffic();
    let recorder = Recorder::start();
    let traffic = Traffic::new(&cluster, &recorder, plan.partition_count(), plan.load, plan.seed);
    let nemesis = Nemesis::new(fleet, &cluster, &traffic);
    let faults = async {
        nemesis.run().await;
        if plan.workloads.contains(&Workload::Index) {
            cluster.admin_call::<Value>(traffic::declare_index(true)).await?;
        }
        await_enough_calls(&recorder, &plan.workloads).await?;
        traffic.stop();
        Ok(())
    };
    tokio::try_join!(try_join_all(plan.workloads.iter().map(|workload| traffic.run(*workload))), faults)?;

    await_whole(fleet).await;
    if let Err(error) = cluster.verify().await {
        fail(Check::Verify, error);
    }
    cluster.wait_ready().await?;
    Ok(std::mem::take(&mut *recorder.history()))
}

async fn set_up(fleet: &'static Fleet, cluster: &Cluster<'_>) -> Result<()> {
    let plan = &fleet.plan;
    (0..plan.shape.founders).for_each(|number| fleet.add(Machine(number)));
    await_whole(fleet).await;
    cluster.admin_call::<Value>(Request::put(SPACE, plan.space_settings(&fleet.shared))).await?;
    await_whole(fleet).await;
    try_join_all(plan.workloads.iter().map(|workload| traffic::prepare(cluster, *workload, plan.load)))
        .await
        .map(drop)
}

/// A check fails if its workload shows nothing, so the traffic goes on until each has been served a few times more.
async fn await_enough_calls(recorder: &Recorder, workloads: &[Workload]) -> Result<()> {
    wait_for("every workload to be served", TAIL_MAX, async || {
        let history = recorder.history();
        Ok(workloads.iter().all(|workload| checks::has_enough(*workload, &history.operations)).then_some(()))
    })
    .await
}

fn check(workloads: &[Workload], history: &History) {
    trace::add(&serde_json::to_vec(&history.operations).expect("a history suits JSON"));
    outcome::update(|outcome| outcome.calls = history.operations.len() as u64);
    for verdict in checks::check_all(workloads, history).into_iter().filter(|verdict| !verdict.passed) {
        fail(verdict.check, verdict.detail);
    }
}
