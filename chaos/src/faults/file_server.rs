//! Faults of a file server, and of the owners of the directories on it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tiergrid_api::{PartitionId, PartitionList, PartitionView, ReplicaRole};
use tokio::time::sleep;

use super::{Nemesis, network};
use crate::history::{Action, Fault, Operation, Outcome, acknowledgements};
use crate::http::{Request, SPACE};
use crate::plan::Step;
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

/// Writes that were on their way when the server stopped have ended after this long.
const IN_FLIGHT: Duration = Duration::from_secs(2);
const RELOCATE_TIMEOUT: Duration = Duration::from_secs(5);

/// The server is killed or frozen, and comes back.
pub async fn stop_server(nemesis: &Nemesis<'_>, step: &Step) -> Result<String> {
    let gluster = nemesis.testbed.gluster()?;
    let hangs = step.fault == Fault::ServerHang;
    if hangs {
        gluster.set_server_paused(true)?;
    } else {
        gluster.kill_server();
    }
    let since = nemesis.recorder.now() + IN_FLIGHT;
    sleep(step.duration).await;
    let acknowledged = acknowledgements(&nemesis.recorder.history().operations);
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
pub async fn pause_owner(nemesis: &Nemesis<'_>, step: &Step) -> Result<String> {
    let partitions = nemesis.cluster.wait_fully_replicated().await?;
    let owner = nemesis.testbed.host(step.target);
    owner.set_paused(true).await?;
    let evidence = take_replica_away(nemesis, step, &partitions).await?;
    owner.set_paused(false).await?;
    Ok(evidence)
}

/// The target loses its locks and its peers, and keeps running: it still reaches the server, and clients still reach it.
pub async fn revoke_locks(nemesis: &Nemesis<'_>, step: &Step) -> Result<String> {
    let partitions = nemesis.cluster.wait_fully_replicated().await?;
    nemesis.traffic.set_read_only_node((step.fault == Fault::RevokedWhileRead).then_some(step.target));
    let meanwhile = take_replica_away(nemesis, step, &partitions);
    let (evidence, _) =
        network::partition_during(nemesis.testbed, Fault::Minority, step.target, meanwhile).await?;
    Ok(evidence)
}

/// Revokes the locks of the target, which its peers cannot reach, and gives one of its replicas to another node.
async fn take_replica_away(
    nemesis: &Nemesis<'_>,
    step: &Step,
    partitions: &[PartitionView],
) -> Result<String> {
    let Nemesis { testbed, cluster, .. } = *nemesis;
    let from = &testbed.host(step.target).name;
    let replica_on = |partition: &PartitionView, name: &str| {
        partition.replicas.iter().find(|replica| replica.node.as_str() == name).cloned()
    };
    let (partition, _) = (partitions.iter())
        .filter_map(|partition| Some((partition, replica_on(partition, from)?)))
        .max_by_key(|(_, replica)| replica.role == ReplicaRole::Primary)
        .context("the target has no replica")?;
    let successor = (0..testbed.hosts.len())
        .find(|index| replica_on(partition, &testbed.hosts[*index].name).is_none())
        .context("no node is free for the replica")?;
    let id = partition.id;
    let to = &testbed.hosts[successor].name;
    for replica in partitions.iter().filter_map(|partition| replica_on(partition, from)) {
        testbed.gluster()?.revoke_locks(&replica.path, successor).await?;
    }

    let relocate =
        Request::post(format!("{SPACE}/partitions/{id}/relocate"), json!({"from": from, "to": to}))
            .timeout(RELOCATE_TIMEOUT);
    let what = format!("{to} to take the directory");
    let mut last_reply = Value::Null;
    let arrived = wait_for(&what, RECOVERY_TIMEOUT, async || {
        let list = Request::get(format!("{SPACE}/partitions"));
        let list: PartitionList = cluster.admin_call_on(successor, list).await?;
        let now = &list.partitions[id.index()];
        if replica_on(now, to).is_some() {
            return Ok((now.moves.is_empty() && now.primary().is_some()).then_some(()));
        }
        // While the others are finding out who is left, they may refuse the move or call it off.
        last_reply = cluster.send(successor, &relocate).await.body;
        Ok(None)
    });
    arrived.await.with_context(|| format!("{relocate} gave {last_reply}"))?;

    let taken = nemesis.recorder.now();
    sleep(step.duration / 3).await;
    nemesis.traffic.set_read_only_node(None);
    sleep(step.duration / 3 * 2).await;
    let history = nemesis.recorder.history();
    let since = history
        .operations
        .iter()
        .filter(|operation| operation.start > taken && partition_of(nemesis, operation) == Some(id));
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

fn partition_of(nemesis: &Nemesis<'_>, operation: &Operation) -> Option<PartitionId> {
    match operation.action {
        Action::Probe { partition } => Some(partition),
        Action::ReadRegister { register, .. } | Action::WriteRegister { register, .. } => {
            Some(nemesis.plan.scenario.partitions().partition_of_text(&register.to_string()))
        }
        _ => None,
    }
}
