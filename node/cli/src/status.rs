//! `tiergrid status`: how the cluster is doing.

use std::time::Duration;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;
use tiergrid_api::json::plain_text;
use tiergrid_api::{ClusterView, DiskUse, Finding, Health, NodeState, NodeView, PartitionView, Severity};
use tiergrid_client::Client;
use tiergrid_cluster::journal::partition_ranges;
use tiergrid_cluster::version;

use super::client_flags::ClientFlags;
use super::exit::Exit;
use super::summary::SpaceSummary;
use super::table::{Table, or_dash, to_the_second};
use super::terminal::{counted, print_json, say};

#[derive(clap::Args)]
pub struct Status {
    #[command(flatten)]
    flags: ClientFlags,
}

impl Status {
    pub async fn run(self) -> Result<()> {
        // Nodes that are cut off from each other see different things, so only those that were named are asked.
        let client = self.flags.connect_with(Client::builder().direct(false)).await?;
        let (cluster, spaces) = tokio::join!(client.cluster(), SpaceSummary::of_all(&client));
        let (cluster, (spaces, health_view)) = (cluster?, spaces?);
        let healths = spaces.iter().map(|space| space.health);
        let health = healths
            .chain(health_view.as_ref().map(|health_view| health_view.health))
            .max()
            .unwrap_or_default();
        let findings = health_view.map(|health_view| health_view.findings).unwrap_or_default();
        if self.flags.json {
            print_json(&json!({
                "id": cluster.id, "version": cluster.version, "coordinator": cluster.coordinator,
                "health": health, "findings": findings, "nodes": cluster.nodes, "spaces": spaces,
            }))?;
        } else {
            print_nodes(&cluster, &spaces)?;
            say("")?;
            SpaceSummary::print(&spaces)?;
            say("")?;
            if !findings.is_empty() {
                print_findings(&findings)?;
                say("")?;
            }
            say(format_args!("the cluster is {}, at {}", plain_text(&health), describe_version(&cluster)))?;
        }
        let worst = findings.iter().find(|finding| finding.severity == Severity::Unavailable);
        let place = match (spaces.iter().filter(|it| it.health == Health::Unavailable).count(), worst) {
            (0, None) => return Ok(()),
            (0, Some(_)) => "the cluster".to_owned(),
            (count, _) => counted(count as u64, "space"),
        };
        Err(Exit::Unavailable.because(match worst {
            Some(finding) => format!("a write could not commit in {place}: {}", finding.detail),
            None => format!("partitions have no primary in {place}: start the nodes that are down"),
        }))
    }
}

fn print_nodes(cluster: &ClusterView, spaces: &[SpaceSummary]) -> Result<()> {
    let mut table = Table::new([
        "NODE",
        "STATE",
        "URL",
        "ZONE",
        "REPLICAS",
        "PRIMARIES",
        "BUILD",
        "SINCE",
        "UPTIME",
        "DISK",
        "",
    ]);
    for node in &cluster.nodes {
        let primaries = spaces.iter().flat_map(|space| &space.placement).filter_map(PartitionView::primary);
        table.row([
            node.name.to_string(),
            plain_text(&node.state),
            node.url.clone(),
            or_dash(node.zone.as_ref()),
            node.replicas.to_string(),
            primaries.filter(|primary| primary.node == node.name).count().to_string(),
            or_dash(node.build.as_ref()),
            or_dash(node.since.map(to_the_second)),
            or_dash(node.uptime_seconds.map(|seconds| format_uptime(Duration::from_secs(seconds)))),
            or_dash(node.disk.map(describe_disk)),
            if cluster.coordinator.as_ref() == Some(&node.name) { "coordinator" } else { "" }.to_owned(),
        ]);
    }
    table.print()
}

fn print_findings(findings: &[Finding]) -> Result<()> {
    let mut table = Table::new(["SEVERITY", "CAUSE", "NODE", "SPACE", "PARTITIONS", "DETAIL"]);
    for Finding { severity, cause, node, space, partitions, detail, .. } in findings {
        table.row([
            plain_text(severity),
            plain_text(cause),
            or_dash(node.as_ref()),
            or_dash(space.as_ref()),
            or_dash((!partitions.is_empty()).then(|| partition_ranges(partitions))),
            detail.clone(),
        ]);
    }
    table.print()
}

/// The version in force, and the nodes that keep it from rising.
fn describe_version(ClusterView { version, nodes, .. }: &ClusterView) -> String {
    if nodes.iter().all(|node| node.build.is_none()) {
        return format!(
            "version {version}: the node that answered runs an earlier build, which tells no more"
        );
    }
    let newest = nodes.iter().filter_map(|node| node.version_max).fold(version::NEWEST, Ord::max);
    let obstacle = |node: &NodeView| {
        let why = match &node.build {
            _ if node.state == NodeState::Down => "down".to_owned(),
            _ if node.version_max > Some(*version) => return None,
            Some(build) if build == version::BUILD => "--cluster-version".to_owned(),
            build => format!("build {}", build.as_deref().unwrap_or("unknown")),
        };
        Some(format!("{} ({why})", node.name))
    };
    let obstacles: Vec<_> = nodes.iter().filter(|_| *version < newest).filter_map(obstacle).collect();
    match obstacles.is_empty() {
        true => format!("version {version}"),
        false => format!("version {version}; version {newest} is held back by {}", obstacles.join(", ")),
    }
}

/// Its two largest units, such as `3d4h`.
fn format_uptime(time: Duration) -> String {
    let seconds = time.as_secs();
    match (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60) {
        (0, 0, 0) => format!("{seconds}s"),
        (0, 0, minutes) => format!("{minutes}m{}s", seconds % 60),
        (0, hours, minutes) => format!("{hours}h{minutes}m"),
        (days, hours, _) => format!("{days}d{hours}h"),
    }
}

fn describe_disk(DiskUse { used_bytes, total_bytes }: DiskUse) -> String {
    format!("{:.0}% of {}", 100.0 * used_bytes as f64 / total_bytes.max(1) as f64, HumanBytes(total_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nodes_that_hold_the_version_back_are_named_with_their_reasons() {
        let node = |name, state, build, allows| json!({"name": name, "url": "", "state": state, "replicas": 0, "voter": true, "build": build, "version_max": allows});
        let nodes = [
            node("a", "up", version::BUILD, 2),
            node("b", "up", version::BUILD, 1),
            node("c", "up", "0.1.0", 1),
            node("d", "down", version::BUILD, 2),
        ];
        let at = |version| {
            describe_version(
                &serde_json::from_value(json!({"id": "", "version": version, "nodes": nodes})).unwrap(),
            )
        };
        assert!(at(1).ends_with("is held back by b (--cluster-version), c (build 0.1.0), d (down)"));
        assert_eq!(at(version::NEWEST.0), format!("version {}", version::NEWEST));
    }

    #[test]
    fn an_uptime_has_two_units() {
        let shown = [59, 61, 3660, 90_000].map(|seconds| format_uptime(Duration::from_secs(seconds)));
        assert_eq!(shown, ["59s", "1m1s", "1h1m", "1d1h"]);
    }
}
