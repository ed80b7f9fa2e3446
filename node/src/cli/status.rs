//! `tiergrid status` and `tiergrid metrics`: how the cluster is doing.

use std::io::Write;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::{Map, Value, json};
use tiergrid_api::json::unknown_name;
use tiergrid_api::{ErrorCode, NodeName, NodeView, PartitionView, ReplicaRole, SpaceName, SpaceView};
use tiergrid_client::Client;

use super::common::{Common, absent, parsed};
use super::exit::Exit;
use super::table::{Table, word};
use super::terminal::{self, counted, print_json, say};

const SPACES_ASKED_AT_ONCE: usize = 8;

#[derive(clap::Args)]
pub struct Status {
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Health {
    Healthy,
    /// A replica is on its way.
    Moving,
    /// A replica is down.
    Degraded,
    /// A partition has no primary.
    Unavailable,
}

impl Health {
    fn of(partition: &PartitionView) -> Self {
        let has = |role| partition.replicas.iter().any(|replica| replica.role == role);
        if !has(ReplicaRole::Primary) {
            Self::Unavailable
        } else if has(ReplicaRole::Down) {
            Self::Degraded
        } else if has(ReplicaRole::Joining) || !partition.moves.is_empty() {
            Self::Moving
        } else {
            Self::Healthy
        }
    }
}

/// A space at a glance.
#[derive(Serialize)]
pub struct Summary {
    name: SpaceName,
    partitions: u16,
    backups: u8,
    pub entries: u64,
    health: Health,
    #[serde(skip)]
    pub placement: Vec<PartitionView>,
}

impl Summary {
    pub fn new(space: SpaceView, placement: Vec<PartitionView>) -> Self {
        let entries = |partition: &PartitionView| {
            let fullest = || partition.replicas.iter().map(|replica| replica.entries).max().unwrap_or(0);
            partition.primary().map_or_else(fullest, |primary| primary.entries)
        };
        Self {
            name: space.name,
            partitions: space.partitions.get(),
            backups: space.backups.get(),
            entries: placement.iter().map(entries).sum(),
            health: placement.iter().map(Health::of).max().unwrap_or(Health::Healthy),
            placement,
        }
    }

    pub async fn of_all(client: &Client) -> Result<Vec<Self>> {
        let summary = async |space: SpaceView| {
            let placement = client.space(space.name.as_str()).partitions().await;
            anyhow::Ok(
                absent(placement, &[ErrorCode::SpaceNotFound])?.map(|placement| Self::new(space, placement)),
            )
        };
        let all: Vec<_> = stream::iter(client.spaces().await?)
            .map(summary)
            .buffered(SPACES_ASKED_AT_ONCE)
            .try_collect()
            .await?;
        Ok(all.into_iter().flatten().collect())
    }

    pub fn print(spaces: &[Self]) -> Result<()> {
        if spaces.is_empty() {
            return say("no spaces yet: make one with `tiergrid space create` or `tiergrid import`");
        }
        let mut table = Table::new(["SPACE", "PARTITIONS", "BACKUPS", "ENTRIES", "HEALTH"]);
        for Self { name, partitions, backups, entries, health, .. } in spaces {
            table.row([name as &dyn std::fmt::Display, partitions, backups, entries, &word(health)]);
        }
        table.print()
    }
}

impl Status {
    pub async fn run(self) -> Result<()> {
        let client = self.common.connect().await?;
        let (cluster, spaces) = (client.cluster().await?, Summary::of_all(&client).await?);
        if self.common.json {
            print_json(
                &json!({"id": cluster.id, "coordinator": cluster.coordinator, "nodes": cluster.nodes, "spaces": spaces}),
            )?;
        } else {
            let mut table = Table::new(["NODE", "STATE", "URL", "ZONE", "REPLICAS", "PRIMARIES", ""]);
            for NodeView { name, state, url, zone, replicas, .. } in &cluster.nodes {
                let primaries =
                    spaces.iter().flat_map(|space| &space.placement).filter_map(PartitionView::primary);
                let primaries = primaries.filter(|primary| primary.node == *name).count();
                let role = if cluster.coordinator.as_ref() == Some(name) { "coordinator" } else { "" };
                let zone = zone.as_deref().unwrap_or("-");
                table.row([
                    name as &dyn std::fmt::Display,
                    &word(state),
                    url,
                    &zone,
                    replicas,
                    &primaries,
                    &role,
                ]);
            }
            table.print()?;
            say("")?;
            Summary::print(&spaces)?;
        }
        match spaces.iter().filter(|space| space.health == Health::Unavailable).count() {
            0 => Ok(()),
            count => Err(Exit::Unavailable.because(format!(
                "partitions have no primary in {}: start the nodes that are down",
                counted(count as u64, "space")
            ))),
        }
    }
}

#[derive(clap::Args)]
pub struct Metrics {
    /// Only the metrics whose name contains this
    filter: Option<String>,
    /// The node to ask [default: one of --url]
    #[arg(long, value_parser = parsed::<NodeName>)]
    node: Option<NodeName>,
    #[command(flatten)]
    common: Common,
}

impl Metrics {
    pub async fn run(self) -> Result<()> {
        let mut client = self.common.connect_with(Client::builder().direct(false)).await?;
        if let Some(name) = &self.node {
            let node = find_node(client.cluster().await?.nodes, name)?;
            client = client.at_node(node.name.as_str()).await?;
        }
        let text = client.metrics().await?;
        let wanted = |line: &&str| {
            let name =
                line.trim_start_matches("# HELP ").trim_start_matches("# TYPE ").split(['{', ' ']).next();
            self.filter.as_ref().is_none_or(|filter| name.is_some_and(|name| name.contains(filter)))
        };
        let mut lines = text.lines().filter(wanted);
        if self.common.json {
            return print_json(&lines.filter_map(sample).collect::<Vec<_>>());
        }
        let mut out = terminal::out();
        lines.try_for_each(|line| writeln!(out, "{}", terminal::printable(line)))?;
        Ok(out.flush()?)
    }
}

pub fn find_node(mut nodes: Vec<NodeView>, name: &NodeName) -> Result<NodeView> {
    match nodes.iter().position(|node| node.name == *name) {
        Some(at) => Ok(nodes.swap_remove(at)),
        None => {
            let known: Vec<_> = nodes.iter().map(|node| node.name.as_str()).collect();
            Err(Exit::NotFound.because(unknown_name("node", name.as_str(), &known)))
        }
    }
}

/// One line of Prometheus text as JSON, unless it is a comment.
fn sample(line: &str) -> Option<Value> {
    let (name, mut rest) = line.split_at(line.find(['{', ' ']).filter(|_| !line.starts_with('#'))?);
    let mut labels = Map::new();
    while let Some((label, quoted)) = rest.strip_prefix(['{', ',']).and_then(|rest| rest.split_once('=')) {
        // A label's escapes are a subset of JSON's.
        let mut values = serde_json::Deserializer::from_str(quoted).into_iter::<Value>();
        labels.insert(label.to_owned(), values.next()?.ok()?);
        rest = &quoted[values.byte_offset()..];
    }
    let value = rest.trim_start_matches(['{', ',', '}']).split_whitespace().next()?;
    let value = serde_json::from_str(value).unwrap_or_else(|_| Value::from(value));
    Some(json!({"name": name, "labels": labels, "value": value}))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prometheus_text_becomes_json() {
        assert_eq!(sample("# TYPE up gauge"), None);
        assert_eq!(sample("up 1"), Some(json!({"name": "up", "labels": {}, "value": 1})));
        assert_eq!(
            sample(r#"hits{space="a\"},b",le="+Inf"} 0.5"#),
            Some(json!({"name": "hits", "labels": {"space": "a\"},b", "le": "+Inf"}, "value": 0.5}))
        );
    }
}
