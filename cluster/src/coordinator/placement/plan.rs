//! Runs the placement on the metadata, and derives each partition's next move from the result.

use std::collections::{BTreeMap, BTreeSet};

use tiergrid_api::Backups;

use super::{Eligibility, Node, NodeIndex, PartitionLayout, Slot, SpaceLayout, Zone};
use crate::NodeId;
use crate::coordinator::metadata::{Metadata, Partition, Phase, Replica, Space};
use crate::replication::ReplicaKind;

/// Where one partition's replicas should be.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PartitionPlan {
    pub slots: Vec<(NodeId, ReplicaKind)>,
    pub leader: Option<NodeId>,
}

/// The plans of every space's partitions, in the metadata's order. `new` adds a last space with that many
/// partitions and backups.
pub(crate) fn plan(
    metadata: &Metadata,
    eligibility: impl Fn(NodeId) -> Eligibility,
    new: Option<(usize, Backups)>,
) -> Vec<Vec<PartitionPlan>> {
    let mut ids: Vec<NodeId> = metadata.nodes.keys().copied().collect();
    ids.sort_by_key(|id| &metadata.nodes[id].name);
    let gone = metadata
        .replicas()
        .map(|(_, _, replica)| replica.node)
        .filter(|node| !metadata.nodes.contains_key(node));
    ids.extend(gone.collect::<BTreeSet<_>>());
    let index: BTreeMap<NodeId, NodeIndex> =
        ids.iter().enumerate().map(|(index, id)| (*id, NodeIndex(index))).collect();
    let mut zones = BTreeMap::new();
    let mut node = |id: &NodeId| {
        let Some(info) = metadata.nodes.get(id) else {
            return Node { eligibility: Eligibility::Evicts, zone: None };
        };
        let next = Zone(zones.len());
        Node {
            eligibility: eligibility(*id),
            zone: info.zone.as_ref().map(|zone| *zones.entry(zone).or_insert(next)),
        }
    };
    let nodes: Vec<Node> = ids.iter().map(&mut node).collect();

    let layout_of = |partition: &Partition| {
        let slot = |replica: &Replica| Slot {
            node: index[&replica.node],
            kind: replica.kind,
            pinned: replica.pinned,
        };
        let leads = |replica: &&Replica| {
            replica.id == partition.primary || replica.replaces == Some(partition.primary)
        };
        PartitionLayout {
            slots: partition.intended().map(slot).collect(),
            leader: partition.intended().find(leads).map(|r| index[&r.node]),
        }
    };
    let existing = metadata.spaces.values().map(|space| SpaceLayout {
        backups: space.backups,
        balance: space.unbalanced.is_some(),
        partitions: space.partitions.iter().map(|partition| layout_of(partition)).collect(),
    });
    let new = new.map(|(count, backups)| SpaceLayout {
        backups,
        balance: true,
        partitions: vec![PartitionLayout::default(); count],
    });
    let target = |layout_of: PartitionLayout| PartitionPlan {
        slots: layout_of.slots.iter().map(|slot| (ids[slot.node.0], slot.kind)).collect(),
        leader: layout_of.leader.map(|node| ids[node.0]),
    };
    let placed = super::place(&nodes, &existing.chain(new).collect::<Vec<_>>());
    placed.into_iter().map(|layout| layout.partitions.into_iter().map(target).collect()).collect()
}

impl PartitionPlan {
    /// A new partition with these replicas. The leader gets the first copy.
    pub fn new_partition(&self) -> Partition {
        let mut slots = self.slots.clone();
        slots.sort_by_key(|(node, kind)| (*kind, Some(*node) != self.leader));
        Partition::founded_by(
            slots
                .into_iter()
                .enumerate()
                .map(|(copy, (node, kind))| Replica::founding(node, kind, copy))
                .collect(),
        )
    }

    /// Whether the partition's replicas are there, or on their way.
    pub fn is_met_by(&self, partition: &Partition) -> bool {
        partition.intended().count() == self.slots.len()
            && partition.intended().all(|r| self.slots.contains(&(r.node, r.kind)))
    }

    /// The settled partition with its next move begun. `urgency` ranks the replicas that must go.
    ///
    /// New replicas are added together, so that the group never stays at two voters. Any other change
    /// concerns one replica, so that those which stay are always a majority. A witness cannot join while a copy is
    /// down, so the copies that are not needed go before it comes, or as it does.
    pub fn next_move<K: Ord>(
        &self,
        space: &Space,
        partition: &Partition,
        urgency: impl Fn(&Replica) -> K,
    ) -> Option<Partition> {
        let mut missing = self.slots.clone();
        missing.retain(|slot| partition.replicas.iter().all(|replica| (replica.node, replica.kind) != *slot));
        missing.sort_by_key(|(_, kind)| *kind);
        let mut surplus: Vec<&Replica> =
            partition.replicas.iter().filter(|r| !self.slots.contains(&(r.node, r.kind))).collect();
        surplus.sort_by_key(|replica| std::cmp::Reverse(urgency(replica)));
        let occupant = |node: NodeId| surplus.iter().copied().find(|replica| replica.node == node);
        let mut next = partition.clone();
        let free_copy = |next: &Partition| {
            (0..).find(|copy| next.replicas.iter().all(|r| r.copy != *copy || r.kind != ReplicaKind::Data))
        };
        let join = |next: &Partition, (node, kind)| {
            Replica::joining(node, kind, free_copy(next).unwrap_or_default())
        };

        // Pair a surplus replica with a missing one: of its kind on an unused node, or else on its own node.
        let pair = surplus.iter().find_map(|old| {
            let alike = missing.iter().find(|(node, kind)| *kind == old.kind && occupant(*node).is_none());
            alike.map(|slot| (*old, *slot))
        });
        // The others cannot make room while one is out, so that one goes first, to a node that is free.
        let first_out = match surplus[..] {
            [first, second, ..] if urgency(first) > urgency(second) => {
                let free = missing.iter().filter(|(node, _)| occupant(*node).is_none());
                let is_wanted = missing.iter().any(|(_, kind)| *kind == first.kind);
                let slot = free.min_by_key(|(_, kind)| *kind != first.kind);
                slot.map(|(node, kind)| (first, (*node, if is_wanted { first.kind } else { *kind })))
            }
            _ => None,
        };
        let pair =
            first_out.or(pair).or_else(|| missing.iter().find_map(|slot| Some((occupant(slot.0)?, *slot))));
        let copies = partition.replicas.iter().filter(|replica| replica.kind == ReplicaKind::Data).count();
        let spare_copy = surplus.iter().copied().find(|replica| replica.kind == ReplicaKind::Data);
        let lacks_only_witness = matches!(missing[..], [(_, ReplicaKind::Witness)]);
        let spare_copy = spare_copy.filter(|_| lacks_only_witness);
        let least_urgency = partition.replicas.iter().map(&urgency).min();
        let spare_out = surplus.first().filter(|first| Some(urgency(first)) > least_urgency);
        let is_over = partition.replicas.len() > space.backups.nodes_needed();
        match pair.or(spare_copy.zip(missing.first().copied())) {
            // No replica that runs may leave while another is out.
            _ if let Some(out) = spare_out.filter(|_| is_over) => {
                next.replica_mut(out.id).phase = Phase::Leaving
            }
            _ if let Some(spare) = spare_copy.filter(|_| copies > self.slots.len()) => {
                next.replica_mut(spare.id).phase = Phase::Leaving;
            }
            Some((old, (node, kind))) if kind == old.kind && space.is_central(old) => {
                next.replica_mut(old.id).transfer_directory(node)
            }
            Some((old, (node, kind))) if kind == old.kind => next.replicas.push(old.successor(node)),
            // A partition's last copy is not traded for a witness: first it gains the copies that it lacks.
            Some((old, slot))
                if slot.1 == ReplicaKind::Data || missing.iter().all(|(_, kind)| *kind == slot.1) =>
            {
                next.replicas.push(Replica { replaces: Some(old.id), ..join(&next, slot) });
            }
            // Its successor has no node yet, and until then its vote may be needed.
            _ if missing.is_empty() && !is_over => {}
            _ if missing.is_empty() => next.replica_mut(surplus.first()?.id).phase = Phase::Leaving,
            _ => {
                for slot in missing.into_iter().filter(|(node, _)| occupant(*node).is_none()) {
                    next.replicas.push(join(&next, slot));
                }
            }
        }
        (next != *partition).then_some(next)
    }

    /// The partition with the planned leader as its preferred one, if that is a change.
    pub fn next_leader(&self, partition: &Partition) -> Option<Partition> {
        let chosen = partition
            .replicas
            .iter()
            .find(|replica| Some(replica.node) == self.leader && replica.kind == ReplicaKind::Data)?;
        (chosen.id != partition.primary).then(|| Partition { primary: chosen.id, ..partition.clone() })
    }
}

impl Space {
    /// The replicas that `targets` has and the space does not have yet.
    pub(crate) fn additions(&self, targets: &[PartitionPlan]) -> Vec<(NodeId, ReplicaKind)> {
        let lacking = self.partitions.iter().zip(targets).flat_map(|(partition, target)| {
            let is_new = |slot: &(NodeId, ReplicaKind)| {
                partition.replicas.iter().all(|it| (it.node, it.kind) != *slot)
            };
            target.slots.iter().copied().filter(is_new)
        });
        lacking.collect()
    }
}
