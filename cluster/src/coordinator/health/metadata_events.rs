//! Derives journal events from changes to the metadata. Only the coordinator records them.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;

use tiergrid_api::{ClusterEvent, ClusterEventKind as Kind};

use crate::NodeId;
use crate::coordinator::Cluster;
use crate::coordinator::metadata::{Metadata, Partition, Phase, Replica, Space};
use crate::replication::ReplicaKind;

fn name(metadata: &Metadata, node: NodeId) -> &str {
    metadata.name_of(node).map_or("an unknown node", |name| name.as_str())
}

fn on(metadata: &Metadata, node: NodeId, kind: Kind, detail: String) -> ClusterEvent {
    let mut event = ClusterEvent::new(kind, detail);
    event.node = metadata.name_of(node).cloned();
    event
}

fn node_events(before: &Metadata, after: &Metadata, events: &mut Vec<ClusterEvent>) {
    if after.version > before.version && !before.nodes.is_empty() {
        let detail =
            format!("the cluster is at version {}: no node can go back to an earlier build", after.version);
        events.push(ClusterEvent::new(Kind::VersionRaised, detail));
    }
    for node in after.nodes.values() {
        let was_draining = before.draining.contains(&node.id);
        let (kind, detail) = match (before.nodes.contains_key(&node.id), after.draining.contains(&node.id)) {
            (false, _) if before.node(&node.name).is_ok() => (
                Kind::Refill,
                "its data directory was empty, damaged or rolled back: it is refilled from its peers".into(),
            ),
            (false, _) => (Kind::NodeJoined, format!("it is a member, at {}", node.peer)),
            (true, true) if !was_draining => (Kind::NodeDraining, "its replicas are to move away".into()),
            (true, false) if was_draining => (Kind::NodeDraining, "the drain is called off".into()),
            _ => continue,
        };
        events.push(ClusterEvent::new(kind, detail).on(&node.name));
    }
    for node in before.nodes.values().filter(|node| after.node(&node.name).is_err()) {
        events.push(ClusterEvent::new(Kind::NodeForgotten, "it is no member any more").on(&node.name));
    }
}

fn move_start_event(
    metadata: &Metadata,
    before: &Partition,
    after: &Partition,
    replica: &Replica,
) -> Option<ClusterEvent> {
    let here = name(metadata, replica.node);
    let what = if replica.kind == ReplicaKind::Witness { "witness" } else { "replica" };
    let earlier = before.replica(replica.id);
    let predecessor = replica.replaces.and_then(|id| before.replica(id));
    let (kind, detail) = match (earlier, predecessor, replica.arriving_from) {
        (Some(earlier), _, Some(from)) if earlier.epoch != replica.epoch => {
            (Kind::MoveStarted, format!("the directory goes from {} to {here}", name(metadata, from)))
        }
        (None, Some(old), _) if old.node == replica.node || !metadata.nodes.contains_key(&old.node) => (
            Kind::Refill,
            format!(
                "the {what} of {} is lost or damaged, and is rebuilt on {here}",
                name(metadata, old.node)
            ),
        ),
        (None, Some(old), _) => {
            (Kind::MoveStarted, format!("the {what} moves from {} to {here}", name(metadata, old.node)))
        }
        (None, None, _) => (Kind::MoveStarted, format!("a {what} is added on {here}")),
        (Some(earlier), ..)
            if (earlier.phase, replica.phase) == (Phase::Voting, Phase::Leaving)
                && !after.replicas.iter().any(|other| other.replaces == Some(replica.id)) =>
        {
            (Kind::MoveStarted, format!("the {what} on {here} is removed"))
        }
        _ => return None,
    };
    Some(on(metadata, replica.node, kind, detail))
}

fn partition_events(
    metadata: &Metadata,
    space: &Space,
    before: &Partition,
    after: &Partition,
) -> Vec<ClusterEvent> {
    let places: BTreeSet<_> = after.replicas.iter().map(|replica| name(metadata, replica.node)).collect();
    let places = Vec::from_iter(places).join(", ");
    if after.generation != before.generation {
        let detail = if space.settings.is_volatile() {
            format!("a majority of the volatile partition has stopped: it starts anew on {places}")
        } else if after.replicas.iter().any(|replica| replica.founder) {
            format!("every copy of the partition is lost: it starts anew, empty, on {places}")
        } else {
            format!("the partition lost its quorum: it goes on from the best copy, on {places}")
        };
        return vec![ClusterEvent::new(Kind::PartitionRestarted, detail)];
    }
    let mut events: Vec<_> =
        after.replicas.iter().filter_map(|it| move_start_event(metadata, before, after, it)).collect();
    let is_abandoned = |old: &&Replica| match after.replica(old.id) {
        None => old.phase == Phase::Joining,
        Some(new) => old.arriving_from.is_some() && new.node != old.node,
    };
    if let Some(old) = before.replicas.iter().find(is_abandoned) {
        let detail =
            format!("the replica on {} did not start or could not be filled", name(metadata, old.node));
        events.push(on(metadata, old.node, Kind::MoveAbandoned, detail));
    } else if after.is_settled() && !before.is_settled() {
        events.push(ClusterEvent::new(Kind::MoveEnded, format!("the replicas are on {places}")));
    }
    events
}

fn changes(before: &Metadata, after: &Metadata) -> Vec<ClusterEvent> {
    let mut events = Vec::new();
    node_events(before, after, &mut events);
    let same_name = |metadata: &Metadata, space: &Space| {
        metadata.spaces.get(&space.name).filter(|other| other.id == space.id).cloned()
    };
    for space in before.spaces.values().filter(|space| same_name(after, space).is_none()) {
        events.push(
            ClusterEvent::new(Kind::SpaceDropped, "each node deletes its replicas").in_space(&space.name),
        );
    }
    for space in after.spaces.values() {
        let Some(old) = same_name(before, space) else {
            let detail = format!("partitions: {}, backups: {}", space.partitions.len(), space.backups.get());
            events.push(ClusterEvent::new(Kind::SpaceCreated, detail).in_space(&space.name));
            continue;
        };
        for ((id, new), old) in
            space.each_partition().zip(&old.partitions).filter(|((_, a), b)| !Arc::ptr_eq(a, b))
        {
            let partition_events = partition_events(after, space, old, new);
            events.extend(partition_events.into_iter().map(|event| event.in_partition(&space.name, id)));
        }
    }
    events
}

impl Cluster {
    pub(crate) async fn record_metadata_events(&self) -> Infallible {
        let mut watched = self.watch();
        let mut before = watched.borrow_and_update().clone();
        while watched.changed().await.is_ok() {
            let after = watched.borrow_and_update().clone();
            if self.is_coordinator() {
                changes(&before, &after).into_iter().for_each(|event| self.journal.record(event));
            }
            before = after;
        }
        std::future::pending().await
    }
}
