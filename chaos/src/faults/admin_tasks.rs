//! Starts an admin task just before a fault, and cleans up after it.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::history::Fault;
use crate::http::{Request, SPACE};
use crate::plan::Step;
use crate::scenario::AdminTask;
use crate::traffic::rebuild_index;
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

/// The drain's path and the node's name. The node is the fault's target or, half of the time, its neighbour.
fn drain_path(cluster: &Cluster<'_>, step: &Step) -> (String, String) {
    // A wiped node returns as a new member, which nobody has asked to drain.
    let neighbour = step.fault == Fault::Wipe || step.entropy % 2 == 1;
    let name = cluster.node(step.target + usize::from(neighbour)).name();
    (format!("/v1/cluster/nodes/{name}/drain"), name.to_owned())
}

/// Starts the task, and returns its description.
pub async fn begin(cluster: &Cluster<'_>, task: AdminTask, step: &Step) -> Result<String> {
    match task {
        AdminTask::Relocate => {
            let partitions = cluster.wait_fully_replicated().await?;
            let partition = &partitions[step.entropy as usize % partitions.len()];
            // The search starts at the target, so that the move is to or from it.
            let first = |holds: bool| {
                let mut names =
                    (0..cluster.nodes.len()).map(|offset| cluster.node(step.target + offset).name());
                names.find(|name| {
                    partition.replicas.iter().any(|replica| replica.node.as_str() == *name) == holds
                })
            };
            let (from, to) = first(true).zip(first(false)).context("no node is free for the replica")?;
            let path = format!("{SPACE}/partitions/{}/relocate", partition.id);
            cluster.admin_call::<Value>(Request::post(path, json!({"from": from, "to": to}))).await?;
            Ok(format!("moving partition {} from {from} to {to}", partition.id))
        }
        AdminTask::Drain => {
            let (path, name) = drain_path(cluster, step);
            cluster.admin_call::<Value>(Request::post(path, Value::Null)).await?;
            Ok(format!("draining {name}"))
        }
        AdminTask::BuildIndex => rebuild_index(cluster).await.map(|()| "building an index".into()),
    }
}

/// Lets a drain complete and then ends it, so that it does not hinder the next task.
pub async fn finish(cluster: &Cluster<'_>, task: AdminTask, step: &Step) -> Result<()> {
    if task == AdminTask::Drain {
        let (path, name) = drain_path(cluster, step);
        wait_for(&format!("{name} to be drained"), RECOVERY_TIMEOUT, async || {
            let partitions = cluster.partitions().await?;
            let mut replicas = partitions.iter().flat_map(|partition| &partition.replicas);
            Ok(replicas.all(|replica| replica.node.as_str() != name).then_some(()))
        })
        .await?;
        cluster.admin_call::<Value>(Request::delete(path)).await?;
    }
    Ok(())
}
