//! Spaces at a glance, as `status` and `space list` show them.

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tiergrid_api::json::plain_text;
use tiergrid_api::{ErrorCode, Health, HealthView, PartitionView, ReplicaRole, SpaceName, SpaceView};
use tiergrid_client::Client;

use super::exit::none_if_code;
use super::table::Table;
use super::terminal::say;

const SPACES_ASKED_AT_ONCE: usize = 8;

/// Estimates a partition's health from its replicas' roles, for nodes whose build does not report health.
fn health_from_roles(partition: &PartitionView) -> Health {
    let has = |role| partition.replicas.iter().any(|replica| replica.role == role);
    if !has(ReplicaRole::Primary) {
        Health::Unavailable
    } else if has(ReplicaRole::Down) {
        Health::Degraded
    } else if has(ReplicaRole::Joining) || !partition.moves.is_empty() {
        Health::Moving
    } else {
        Health::Healthy
    }
}

/// A space at a glance.
#[derive(Serialize)]
pub struct SpaceSummary {
    name: SpaceName,
    partitions: u16,
    backups: u8,
    pub entries: u64,
    pub health: Health,
    #[serde(skip)]
    pub placement: Vec<PartitionView>,
}

impl SpaceSummary {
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
            health: placement.iter().map(health_from_roles).max().unwrap_or_default(),
            placement,
        }
    }

    /// Every space, and the cluster's health if the node that was asked reports it.
    pub async fn of_all(client: &Client) -> Result<(Vec<Self>, Option<HealthView>)> {
        let (spaces, health_view) = tokio::join!(Self::by_placement(client), client.health());
        let mut spaces = spaces?;
        let health_view = none_if_code(health_view, &[ErrorCode::NotFound])?;
        for reported in health_view.iter().flat_map(|health_view| &health_view.spaces) {
            if let Some(space) = spaces.iter_mut().find(|space| space.name == reported.name) {
                space.health = reported.health;
            }
        }
        Ok((spaces, health_view))
    }

    async fn by_placement(client: &Client) -> Result<Vec<Self>> {
        let summary = async |space: SpaceView| {
            let placement = client.space(space.name.as_str()).partitions().await;
            anyhow::Ok(
                none_if_code(placement, &[ErrorCode::SpaceNotFound])?
                    .map(|placement| Self::new(space, placement)),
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
            table.row([name as &dyn std::fmt::Display, partitions, backups, entries, &plain_text(health)]);
        }
        table.print()
    }
}
