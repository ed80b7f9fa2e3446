//! Faults of a file server, and of the owners of the directories on it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tiergrid_api::{PartitionId, PartitionList, PartitionView, ReplicaRole};
use tokio::time::sleep;

use super::{Fault, network};
use crate::checks::recovery;
use crate::history::{Action, Operation, Outcome};
use crate::http::{Request, SPACE};
use crate::plan::Step;
use crate::testbed::{RECOVERY_TIMEOUT, wait_for};
use crate::traffic::Stage;

/// Writes that were on their way when the server stopped have ended after this long.
const IN_FLIGHT: Duration = Duration::from_secs(2);
const RELOCATE_TIMEOUT: Duration = Duration::from_secs(5);

/// The server is killed or frozen, and comes back.
pub async fn stop_server(stage: &Stage<'_>, step: &Step) -> Result<String> {
    let gluster = stage.grid.gluster()?;
    let hangs = step.fault == Fault::ServerHang;
    if hangs {
        gluster.set_server_paused(true)?;
    } else {
        gluster.kill_server();
    }
    let since = stage.now() + IN_FLIGHT;
    sleep(step.duration).await;
    let acknowledged = recovery::acknowledgements(&stage.history.lock());
    let late = acknowledged.values().flatten().find(|time| **time > since);
    ensure!(late.is_none(), "a write was acknowledged at {late:.1?}, with no server to store it");
    if hangs {
        gluster.set_server_paused(false)?;
    } else {
        gluster.start_server().await?;
    }
    Ok("no write was acknowledged".into())
}

/// The target is frozen and loses its locks. It wakes, with its files open, once another node has one of its directories.
pub async fn pause_owner(stage: &Stage<'_>, step: &Step) -> Result<String> {
    let partitions = stage.grid.wait_fully_replicated().await?;
    let owner = stage.grid.host(step.target);
    owner.set_paused(true).await?;
    let evidence = take_replica_away(stage, step, &partitions).await?;
    owner.set_paused(false).await?;
    Ok(evidence)
}

/// The target loses its locks and its peers, and lives on: it still reaches the server, and clients still reach it.
pub async fn revoke_locks(stage: &Stage<'_>, step: &Step) -> Result<String> {
    let partitions = stage.grid.wait_fully_replicated().await?;
    stage.read_only_node.set((step.fault == Fault::RevokedWhileRead).then_some(step.target));
    let meanwhile = take_replica_away(stage, step, &partitions);
    let (evidence, _) =
        network::partition_during(stage.grid, Fault::Minority, step.target, meanwhile).await?;
    Ok(evidence)
}

/// Revokes the locks of the target, which its peers cannot reach, and gives one of its replicas to another node.
async fn take_replica_away(stage: &Stage<'_>, step: &Step, partitions: &[PartitionView]) -> Result<String> {
    let grid = stage.grid;
    let from = &stage.grid.host(step.target).name;
    let replica_on = |partition: &PartitionView, name: &str| {
        partition.replicas.iter().find(|replica| replica.node.as_str() == name).cloned()
    };
    let (partition, _) = (partitions.iter())
        .filter_map(|partition| Some((partition, replica_on(partition, from)?)))
        .max_by_key(|(_, replica)| replica.role == ReplicaRole::Primary)
        .context("the target has no replica")?;
    let successor = (0..grid.hosts.len())
        .find(|index| replica_on(partition, &grid.hosts[*index].name).is_none())
        .context("no node is free for the replica")?;
    let id = partition.id;
    let to = &grid.hosts[successor].name;
    for replica in partitions.iter().filter_map(|partition| replica_on(partition, from)) {
        grid.gluster()?.revoke_locks(&replica.path, successor).await?;
    }

    let relocate =
        Request::post(format!("{SPACE}/partitions/{id}/relocate"), json!({"from": from, "to": to}))
            .timeout(RELOCATE_TIMEOUT);
    let what = format!("{to} to take the directory");
    let mut last_reply = Value::Null;
    let arrived = wait_for(&what, RECOVERY_TIMEOUT, async || {
        let list = Request::get(format!("{SPACE}/partitions"));
        let list: PartitionList = grid.admin_call_on(&grid.hosts[successor..=successor], list).await?;
        let now = &list.partitions[id.index()];
        if replica_on(now, to).is_some() {
            return Ok((now.moves.is_empty() && now.primary().is_some()).then_some(()));
        }
        // While the others are finding out who is left, they may refuse the move or call it off.
        last_reply = grid.http.send(&grid.hosts[successor].url, &relocate).await.body;
        Ok(None)
    });
    arrived.await.with_context(|| format!("{relocate} gave {last_reply}"))?;

    let taken = stage.now();
    sleep(step.duration / 3).await;
    stage.read_only_node.set(None);
    sleep(step.duration / 3 * 2).await;
    let history = stage.history.lock();
    let since = history
        .iter()
        .filter(|operation| operation.start > taken && partition_of(stage, operation) == Some(id));
    let (to_old, to_others): (Vec<_>, Vec<_>) = since.partition(|operation| operation.node == step.target);
    let served = to_old.iter().find(|operation| operation.outcome.is_served());
    ensure!(served.is_none(), "{from} served a call after {to} had taken over: {}", json!(served));
    ensure!(!to_old.is_empty(), "{from} was asked nothing after {to} had taken over");
    ensure!(
        to_others.iter().any(|operation| operation.outcome == Outcome::Done),
        "{to} took over, and served nothing"
    );
    Ok(format!("{to} took partition {id}; {from} then served none of {} calls", to_old.len()))
}

fn partition_of(stage: &Stage<'_>, operation: &Operation) -> Option<PartitionId> {
    match operation.action {
        Action::Probe { partition } => Some(partition),
        Action::ReadRegister { register, .. } | Action::WriteRegister { register, .. } => {
            Some(stage.plan.scenario.partitions().partition_of_text(&register.to_string()))
        }
        _ => None,
    }
}
