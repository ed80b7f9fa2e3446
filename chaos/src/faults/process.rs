//! Faults of a node's process, clock and memory.

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use super::{Nemesis, write_filler};
use crate::http::Request;
use crate::plan::Step;
use crate::scenario::HostKind;
use crate::testbed::{Control, Host, Testbed};

pub async fn crash<'a>(
    testbed: &Testbed,
    targets: impl IntoIterator<Item = &'a Host>,
    step: &Step,
) -> Result<String> {
    try_join_all(targets.into_iter().map(Host::kill)).await?;
    sleep(step.duration).await;
    testbed.start_all().await?;
    Ok("ended by SIGKILL".into())
}

pub async fn crash_others(testbed: &Testbed, step: &Step) -> Result<String> {
    crash(testbed, (1..testbed.hosts.len()).map(|offset| testbed.host(step.target + offset)), step).await?;
    Ok("all the others ended by SIGKILL".into())
}

pub async fn restart(testbed: &Testbed, step: &Step) -> Result<String> {
    testbed.host(step.target).stop().await?;
    sleep(step.duration).await;
    testbed.start_all().await?;
    Ok("ended in good order".into())
}

pub async fn pause(nemesis: &Nemesis<'_>, step: &Step) -> Result<String> {
    let Nemesis { testbed, cluster, .. } = *nemesis;
    let host = testbed.host(step.target);
    let health = Request::get("/healthz");
    host.set_paused(true).await?;
    let (response, ()) = tokio::join!(cluster.send(step.target, &health), sleep(step.duration));
    host.set_paused(false).await?;
    ensure!(!response.is_done(), "{} answered while it was paused", host.name);
    Ok("did not answer".into())
}

/// Sets the target's clock wrong. Half way, the next node restarts, so that primaries change meanwhile.
pub async fn shift_clock(testbed: &Testbed, step: &Step, seconds: i64) -> Result<String> {
    let controls = &testbed.host(step.target).controls;
    let neighbour = testbed.host(step.target + 1);
    controls.set(Control::ClockOffset, seconds)?;
    sleep(step.duration / 2).await;
    neighbour.stop().await?;
    neighbour.start().await?;
    sleep(step.duration / 2).await;
    controls.set(Control::ClockOffset, 0)?;
    let readings = controls.take_hits()?;
    ensure!(readings > 0, "the node never read the shifted clock");
    Ok(format!("read the wrong time {readings} times"))
}

pub async fn flood(nemesis: &Nemesis<'_>) -> Result<String> {
    let Nemesis { testbed, cluster, .. } = *nemesis;
    let bytes = HostKind::MEMORY_LIMIT as usize / 4 * 5;
    write_filler(cluster, bytes).await?;
    for host in &testbed.hosts {
        // Whichever version of control groups the machine has.
        let script = "cd /sys/fs/cgroup; [ -f memory.max ] && f=memory.max || f=memory/memory.limit_in_bytes; read n <$f; echo $n";
        let limit = host.shell(script).await?;
        ensure!(
            limit.trim().parse() == Ok(HostKind::MEMORY_LIMIT),
            "{} has a memory limit of {limit}",
            host.name
        );
    }
    Ok(format!("{} MiB written under a limit of {} MiB", bytes >> 20, HostKind::MEMORY_LIMIT >> 20))
}
