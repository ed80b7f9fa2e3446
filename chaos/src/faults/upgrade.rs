//! The steps of a rolling upgrade. Each restarts one node, and checks that the cluster version is what the builds allow.

use anyhow::{Context, Result, ensure};
use tiergrid_api::{ClusterVersion, ClusterView};
use tokio::time::sleep;

use super::Nemesis;
use crate::cluster::Cluster;
use crate::http::Request;
use crate::plan::Step;
use crate::testbed::Build;
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

async fn view_of(cluster: &Cluster<'_>, node: usize) -> Result<ClusterView> {
    cluster.admin_call_on(node, Request::get("/v1/cluster")).await
}

/// The cluster version, as each running node reports it.
async fn versions(cluster: &Cluster<'_>) -> Result<Vec<ClusterVersion>> {
    let mut versions = Vec::new();
    for node in (0..cluster.nodes.len()).filter(|node| cluster.nodes[*node].is_started()) {
        versions.push(view_of(cluster, node).await?.version);
    }
    Ok(versions)
}

/// Restarts the target as `build`. A version never falls, so checking it before each start covers all the time before it.
pub async fn change_build(nemesis: &Nemesis<'_>, step: &Step, build: Build) -> Result<String> {
    let Nemesis { testbed, cluster, .. } = *nemesis;
    let host = testbed.host(step.target);
    host.stop().await?;
    sleep(step.duration).await;
    let early = versions(cluster).await?.into_iter().find(|version| *version != Build::OLD_VERSION);
    ensure!(early.is_none(), "the cluster rose to {early:?}, though {} did not allow that", host.name);
    host.set_build(build);
    host.start().await?;
    cluster.wait_ready().await?;

    let own =
        view_of(cluster, step.target).await?.nodes.into_iter().find(|node| node.name.as_str() == host.name);
    let own = own.context("the node does not list itself")?;
    let allows = own.version_max.unwrap_or(Build::OLD_VERSION);
    ensure!(
        (allows > Build::OLD_VERSION) == (build == Build::New),
        "as {build:?} it allows version {allows}"
    );
    let mut version = Build::OLD_VERSION;
    if testbed.hosts.iter().all(|host| host.build() == Build::New) {
        version = allows;
        let risen = async || Ok(versions(cluster).await?.iter().all(|it| *it == version).then_some(()));
        wait_for(&format!("the cluster version to rise to {version}"), RECOVERY_TIMEOUT, risen).await?;
    }
    let name = own.build.map_or("the old build".into(), |name| format!("build {name}"));
    Ok(format!("runs {name}, which allows version {allows}; the cluster is at {version}"))
}

/// Once the version has risen, the old build has to end, name that version, and leave the directory fit for the new one.
pub async fn start_old_build(nemesis: &Nemesis<'_>, step: &Step) -> Result<String> {
    let Nemesis { testbed, cluster, .. } = *nemesis;
    let host = testbed.host(step.target);
    let version = view_of(cluster, step.target).await?.version;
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
