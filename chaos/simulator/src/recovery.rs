//! Liveness: once the faults stop, every partition serves, every move ends and every replica catches up.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tiergrid_chaos::traffic::Traffic;
use tiergrid_chaos::wait::wait_for;
use tiergrid_cluster::coordinator::{Metadata, Partition, Space};
use tiergrid_cluster::replication::GroupStatus;
use tiergrid_cluster::{Generation, LogIndex, NodeId, ReplicaId};

use crate::fleet::Fleet;
use crate::os::machine::Machine;
use crate::outcome::fail;
use crate::timeline;

/// How soon every partition must take a write, if its clients try often. A witness that leads may first have to
/// wait for a checkpoint, and a directory on central storage for its last owner.
const WRITES_MAX: Duration = Duration::from_secs(40);

/// Waits for the recovery, or ends the run.
pub async fn await_recovery(fleet: &Fleet, traffic: &Traffic<'_>) {
    // Each node probes each partition this seldom.
    let probe_interval = Duration::from_millis(150 * fleet.plan.load.slowdown * fleet.hosts.len() as u64);
    if let Err(error) = traffic.wait_for_writes(WRITES_MAX + probe_interval).await {
        return fail(
            "every partition serves once the faults stop",
            format!("{error:#}; {:#}", obstacle(fleet)),
        );
    }
    await_whole(fleet).await;
}

fn obstacle(fleet: &Fleet) -> anyhow::Error {
    Progress::default().check(fleet).err().unwrap_or_else(|| anyhow::anyhow!("the replicas seem whole"))
}

/// Waits until nothing moves, and every replica has what its primary had when that was first seen.
pub async fn await_whole(fleet: &Fleet) {
    let mut progress = Progress::default();
    let mut last = Ok(());
    let whole = wait_for("the cluster to be whole", fleet.plan.recovery_max, async || {
        last = progress.check(fleet);
        Ok(last.is_ok().then_some(()))
    });
    match (whole.await, last) {
        (Err(waited), Err(cause)) => {
            fail("every move ends and every replica catches up", format!("{waited}: {cause:#}"))
        }
        _ => timeline::note("the cluster is whole"),
    }
}

/// For each member, the record that it must reach.
#[derive(Default)]
struct Progress(BTreeMap<ReplicaId, Option<LogIndex>>);

impl Progress {
    fn check(&mut self, fleet: &Fleet) -> Result<()> {
        let metadata = fleet.metadata();
        for machine in fleet.members() {
            let node = fleet.host(machine).running().with_context(|| format!("{machine} does not run"))?;
            ensure!(metadata.nodes.contains_key(&node.cluster.me().id), "{machine} is no member");
            ensure!(
                node.look(|| node.cluster.is_established()),
                "the metadata has too few voters, as {machine} sees it"
            );
        }
        let members = metadata.nodes.keys().map(|node| (node.metadata_replica(), *node));
        let status = self.check_group(fleet, &metadata, members).context("the metadata")?;
        let are_members = |voters: &BTreeSet<ReplicaId>| {
            voters.iter().all(|it| metadata.nodes.contains_key(&it.metadata_node()))
        };
        ensure!(
            matches!(&status.voters[..], [voters] if are_members(voters)),
            "the metadata's voters are changing"
        );
        for space in metadata.spaces.values() {
            for (id, partition) in space.each_partition() {
                self.check_partition(fleet, &metadata, space, partition)
                    .with_context(|| format!("partition {id} of {}", space.name))?;
            }
            ensure!(space.unbalanced.is_none(), "{} is not balanced", space.name);
        }
        Ok(())
    }

    fn check_partition(
        &mut self,
        fleet: &Fleet,
        metadata: &Metadata,
        space: &Space,
        partition: &Partition,
    ) -> Result<()> {
        if partition.halted || partition.generation != Generation::default() {
            fail("no partition is given up while it has a majority", format!("{partition:?}"));
        }
        let places = partition.replicas.iter().map(|it| {
            let former = if metadata.nodes.contains_key(&it.node) { "" } else { "the former " };
            format!("{:?} {:?} on {former}{}", it.phase, it.kind, name(metadata, it.node))
        });
        let places = Vec::from_iter(places).join(", ");
        ensure!(partition.is_settled(), "it is moving: {places}");
        ensure!(
            partition.replicas.len() == space.backups.nodes_needed(),
            "it has the wrong number of replicas: {places}"
        );
        ensure!(
            partition.replicas.iter().all(|it| !metadata.draining.contains(&it.node)),
            "a node is not drained: {places}"
        );
        let status = self
            .check_group(fleet, metadata, partition.replicas.iter().map(|it| (it.id, it.node)))
            .context(places)?;
        ensure!(
            status.voters == [partition.desired_membership().voters],
            "its group has other voters than are listed"
        );
        Ok(())
    }

    /// Returns the leader's status.
    fn check_group(
        &mut self,
        fleet: &Fleet,
        metadata: &Metadata,
        members: impl Iterator<Item = (ReplicaId, NodeId)>,
    ) -> Result<GroupStatus> {
        let mut statuses = Vec::new();
        for (id, node) in members {
            let name = name(metadata, node);
            let running = Machine::named(name).and_then(|machine| fleet.host(machine).running());
            let running = running.filter(|it| it.cluster.me().id == node);
            let status = running.and_then(|it| it.group(id).map(|group| it.look(|| group.status())));
            statuses.push((id, name, status.with_context(|| format!("its replica on {name} does not run"))?));
        }
        let Some((leader, _, leading)) = statuses.iter().find(|(id, _, status)| status.leader == Some(*id))
        else {
            bail!("it has no primary");
        };
        for (id, name, status) in &statuses {
            let goal = *self.0.entry(*id).or_insert(leading.last.map(|last| last.index));
            ensure!(status.leader == Some(*leader), "its replica on {name} does not hear the primary");
            ensure!(
                status.applied >= goal.min(leading.last.map(|last| last.index)),
                "its replica on {name} is behind: {status:?}"
            );
        }
        Ok(leading.clone())
    }
}

fn name(metadata: &Metadata, node: NodeId) -> &str {
    metadata.name_of(node).map_or("an unknown node", |name| name.as_str())
}
