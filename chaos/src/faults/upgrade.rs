//! The steps of a rolling upgrade. Each restarts one node, and holds the cluster version to what the builds allow.

use anyhow::{Context, Result, ensure};
use tiergrid_api::{ClusterVersion, ClusterView};
use tokio::time::sleep;

use crate::http::Request;
use crate::plan::Step;
use crate::testbed::{Build, Grid, Host, RECOVERY_TIMEOUT, wait_for};

async fn view_of(grid: &Grid, host: &Host) -> Result<ClusterView> {
    grid.admin_call_on(std::slice::from_ref(host), Request::get("/v1/cluster")).await
}

/// The version in force, by each node that runs.
async fn versions(grid: &Grid) -> Result<Vec<ClusterVersion>> {
    let mut versions = Vec::new();
    for host in grid.hosts.iter().filter(|host| host.is_started()) {
        versions.push(view_of(grid, host).await?.version);
    }
    Ok(versions)
}

/// Restarts the target as `build`. A version never falls, so a look before each start covers all the time before it.
pub async fn change_build(grid: &Grid, step: &Step, build: Build) -> Result<String> {
    let host = grid.host(step.target);
    host.stop().await?;
    sleep(step.duration).await;
    let early = versions(grid).await?.into_iter().find(|version| *version != Build::OLD_VERSION);
    ensure!(early.is_none(), "the cluster rose to {early:?}, though {} did not allow that", host.name);
    host.set_build(build);
    host.start().await?;
    grid.wait_ready().await?;

    let own = view_of(grid, host).await?.nodes.into_iter().find(|node| node.name.as_str() == host.name);
    let own = own.context("the node does not list itself")?;
    let allows = own.version_max.unwrap_or(Build::OLD_VERSION);
    ensure!(
        (allows > Build::OLD_VERSION) == (build == Build::New),
        "as {build:?} it allows version {allows}"
    );
    let mut version = Build::OLD_VERSION;
    if grid.hosts.iter().all(|host| host.build() == Build::New) {
        version = allows;
        let risen = async || Ok(versions(grid).await?.iter().all(|it| *it == version).then_some(()));
        wait_for(&format!("the cluster version to rise to {version}"), RECOVERY_TIMEOUT, risen).await?;
    }
    let name = own.build.map_or("the old build".into(), |name| format!("build {name}"));
    Ok(format!("runs {name}, which allows version {allows}; the cluster is at {version}"))
}

/// Once the version has risen, the old build has to end, name that version, and leave the directory fit for the new one.
pub async fn start_old_build(grid: &Grid, step: &Step) -> Result<String> {
    let host = grid.host(step.target);
    let version = view_of(grid, host).await?.version;
    host.stop().await?;
    let logged = host.log().len();
    host.set_build(Build::Old);
    let status = host.run_until_exit().await.context("the old build was not refused")?;
    let log = host.log();
    let last_line = log[logged..].lines().last().unwrap_or_default();
    ensure!(
        status != 0 && last_line.contains(&format!("version {version}")),
        "the old build ended with status {status}, and did not name version {version}: {last_line}"
    );
    host.set_build(Build::New);
    host.start().await?;
    Ok(format!("refused: {last_line}"))
}
