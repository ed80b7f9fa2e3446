//! What an operator starts just before a fault strikes.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::Fault;
use crate::http::{Request, SPACE};
use crate::plan::Step;
use crate::testbed::{Grid, RECOVERY_TIMEOUT, wait_for};
use crate::traffic::index;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdminTask {
    Relocate,
    Drain,
    BuildIndex,
}

/// The drained node is the fault's target or, as often, its neighbour.
fn drain_path(grid: &Grid, step: &Step) -> (String, String) {
    // A wiped node returns as a new member, which nobody has asked to drain.
    let neighbour = step.fault == Fault::Wipe || step.entropy % 2 == 1;
    let name = &grid.host(step.target + usize::from(neighbour)).name;
    (format!("/v1/cluster/nodes/{name}/drain"), name.clone())
}

impl AdminTask {
    /// Starts it, and says what it is.
    pub async fn begin(self, grid: &Grid, step: &Step) -> Result<String> {
        match self {
            Self::Relocate => {
                let partitions = grid.wait_fully_replicated().await?;
                let partition = &partitions[step.entropy as usize % partitions.len()];
                // The search starts at the target, so that the move is to or from it.
                let first = |holds: bool| {
                    let mut names = (0..grid.hosts.len()).map(|offset| &grid.host(step.target + offset).name);
                    names.find(|name| {
                        partition.replicas.iter().any(|replica| replica.node.as_str() == *name) == holds
                    })
                };
                let (from, to) = first(true).zip(first(false)).context("no node is free for the replica")?;
                let path = format!("{SPACE}/partitions/{}/relocate", partition.id);
                grid.admin_call::<Value>(Request::post(path, json!({"from": from, "to": to}))).await?;
                Ok(format!("moving partition {} from {from} to {to}", partition.id))
            }
            Self::Drain => {
                let (path, name) = drain_path(grid, step);
                grid.admin_call::<Value>(Request::post(path, Value::Null)).await?;
                Ok(format!("draining {name}"))
            }
            Self::BuildIndex => index::rebuild(grid).await.map(|()| "building an index".into()),
        }
    }

    /// Undoes what would be in the next one's way, once the cluster is whole again.
    pub async fn finish(self, grid: &Grid, step: &Step) -> Result<()> {
        if self == Self::Drain {
            let (path, name) = drain_path(grid, step);
            wait_for(&format!("{name} to be drained"), RECOVERY_TIMEOUT, async || {
                let partitions = grid.partitions().await?;
                let mut replicas = partitions.iter().flat_map(|partition| &partition.replicas);
                Ok(replicas.all(|replica| replica.node.as_str() != name).then_some(()))
            })
            .await?;
            grid.admin_call::<Value>(Request::delete(path)).await?;
        }
        Ok(())
    }
}
