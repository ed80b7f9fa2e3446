//! Where one partition's replicas are, and how far their moves have got.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tiergrid_api::Version;

use crate::replication::{DesiredMembership, ReplicaKind};
use crate::{Epoch, Generation, NodeId, ReplicaId, Revision};

/// One partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Partition {
    /// Counts the changes to this record.
    pub revision: Revision,
    /// Counts the times that its group was restarted after losing its quorum for good.
    pub generation: Generation,
    /// Entry versions of this generation are above this, and those of earlier generations below.
    pub version_floor: Version,
    /// The group has lost its quorum for good. All replicas suspend themselves and report their log
    /// positions, so that the coordinator can choose the best copy.
    pub halted: bool,
    /// The preferred leader. Whichever replica leads transfers the leadership to it.
    pub primary: ReplicaId,
    /// The replicas.
    pub replicas: Vec<Replica>,
}

/// One replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    /// Its id. A replica that is rebuilt gets a new one.
    pub id: ReplicaId,
    /// The node that runs it.
    pub node: NodeId,
    /// Whether it stores data, or is a witness.
    pub kind: ReplicaKind,
    /// Whether it is joining, voting or leaving.
    pub phase: Phase,
    /// Which of the directories that the space's `paths` list for the partition it uses.
    pub copy: usize,
    /// Whether it is one of the group's first members, while all of those are still listed.
    pub founder: bool,
    /// The last generation that was started from its copy.
    pub revived: Generation,
    /// The replica that leaves once this one has a vote.
    pub replaces: Option<ReplicaId>,
    /// How often its directory on central storage has been transferred.
    pub epoch: Epoch,
    /// The node that had its directory, until the new owner has it running.
    pub arriving_from: Option<NodeId>,
    /// An operator put it here, so rebalancing leaves it alone until the nodes change.
    pub pinned: bool,
}

/// A replica's membership in its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// It is catching up as a learner.
    Joining,
    /// It votes.
    Voting,
    /// It runs until the group has committed its removal.
    Leaving,
}

impl Replica {
    /// A new replica that is to join a running group.
    pub(crate) fn joining(node: NodeId, kind: ReplicaKind, copy: usize) -> Self {
        Self {
            id: ReplicaId::random(),
            node,
            kind,
            phase: Phase::Joining,
            copy,
            founder: false,
            revived: Generation::default(),
            replaces: None,
            epoch: Epoch::default(),
            arriving_from: None,
            pinned: false,
        }
    }

    /// A new replica that is one of a new group's first members.
    pub(crate) fn founding(node: NodeId, kind: ReplicaKind, copy: usize) -> Self {
        Self { phase: Phase::Voting, founder: true, ..Self::joining(node, kind, copy) }
    }

    /// A new replica on `node` that is to replace this one.
    pub(crate) fn successor(&self, node: NodeId) -> Self {
        Self { replaces: Some(self.id), ..Self::joining(node, self.kind, self.copy) }
    }

    /// Gives the directory on central storage to another node.
    pub(crate) fn transfer_directory(&mut self, node: NodeId) {
        self.arriving_from = Some(self.node);
        self.node = node;
        self.epoch = self.epoch.next();
    }
}

impl Partition {
    /// A new partition. The first of `replicas` should lead.
    pub(crate) fn founded_by(replicas: Vec<Replica>) -> Self {
        Self {
            revision: Revision::default(),
            generation: Generation::default(),
            version_floor: Version::default(),
            halted: false,
            primary: replicas[0].id,
            replicas,
        }
    }

    /// The replica with this id.
    pub fn replica(&self, id: ReplicaId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.id == id)
    }

    pub(crate) fn replica_mut(&mut self, id: ReplicaId) -> &mut Replica {
        self.replicas.iter_mut().find(|replica| replica.id == id).expect("the replica is the partition's")
    }

    /// The replicas in one phase.
    pub fn in_phase(&self, phase: Phase) -> impl Iterator<Item = &Replica> {
        self.replicas.iter().filter(move |replica| replica.phase == phase)
    }

    /// The replicas that are left when the moves under way have ended.
    pub(crate) fn intended(&self) -> impl Iterator<Item = &Replica> {
        let replaced = |id| self.in_phase(Phase::Joining).any(|joining| joining.replaces == Some(id));
        self.replicas.iter().filter(move |replica| replica.phase != Phase::Leaving && !replaced(replica.id))
    }

    /// Whether no move is under way.
    pub fn is_settled(&self) -> bool {
        !self.halted
            && self
                .replicas
                .iter()
                .all(|replica| replica.phase == Phase::Voting && replica.arriving_from.is_none())
    }

    /// Who should belong to the group now.
    pub fn desired_membership(&self) -> DesiredMembership {
        membership_of(self.revision, self.replicas.iter().filter(|replica| replica.phase != Phase::Leaving))
    }

    /// The copies that must have the whole log before a group with these voters takes on the listed ones.
    pub(crate) fn awaited_copies(&self, voters: &BTreeSet<ReplicaId>) -> impl Iterator<Item = &Replica> {
        let has_witness = self.replicas.iter().any(|replica| replica.kind == ReplicaKind::Witness);
        let awaited =
            if has_witness { self.desired_membership().awaited_copies(voters) } else { BTreeSet::new() };
        self.replicas.iter().filter(move |replica| awaited.contains(&replica.id))
    }

    /// The group's first membership, for a replica that is in it.
    pub fn initial_membership(&self, replica: &Replica) -> Option<DesiredMembership> {
        replica.founder.then(|| {
            let mut membership =
                membership_of(Revision::default(), self.replicas.iter().filter(|replica| replica.founder));
            membership.voters = membership.members.keys().copied().collect();
            membership
        })
    }

    /// The membership with which a generation starts from this replica's copy.
    pub fn forced_membership(&self, replica: &Replica) -> DesiredMembership {
        DesiredMembership {
            revision: self.revision,
            members: [(replica.id, replica.kind)].into(),
            voters: [replica.id].into(),
        }
    }

    /// Makes these replicas the voters again. The others that were to vote are to leave.
    pub(crate) fn revert_to(&mut self, voters: &BTreeSet<ReplicaId>) {
        for replica in self.replicas.iter_mut().filter(|replica| replica.phase != Phase::Joining) {
            replica.phase = if voters.contains(&replica.id) { Phase::Voting } else { Phase::Leaving };
            replica.replaces = None;
        }
        let copies = self.in_phase(Phase::Voting).filter(|replica| replica.kind == ReplicaKind::Data);
        self.primary =
            copies.map(|copy| copy.id).min_by_key(|id| *id != self.primary).unwrap_or(self.primary);
    }

    /// Removes the replicas that match, and the references to them.
    pub(crate) fn remove(&mut self, gone: impl Fn(&Replica) -> bool) {
        let founder_gone = self.replicas.iter().any(|replica| replica.founder && gone(replica));
        self.replicas.retain(|replica| !gone(replica));
        let left: Vec<ReplicaId> = self.replicas.iter().map(|replica| replica.id).collect();
        for replica in &mut self.replicas {
            replica.founder &= !founder_gone;
            replica.replaces = replica.replaces.filter(|id| left.contains(id));
        }
    }
}

fn membership_of<'a>(
    revision: Revision,
    replicas: impl Iterator<Item = &'a Replica> + Clone,
) -> DesiredMembership {
    DesiredMembership {
        revision,
        members: replicas.clone().map(|replica| (replica.id, replica.kind)).collect(),
        voters: replicas.filter(|replica| replica.phase == Phase::Voting).map(|replica| replica.id).collect(),
    }
}

/// The highest version floor. Versions stay below 2^53, which every JSON reader holds exactly, and this
/// leaves them half of that range to grow in.
pub const VERSION_FLOOR_MAX: Version = Version(1 << 52);

/// An entry version above all issued so far, unless a partition issued more than one a microsecond.
pub fn version_floor() -> Version {
    const YEAR_2025: Duration = Duration::from_secs(1_735_689_600);
    let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(YEAR_2025).as_micros();
    Version(micros.min(VERSION_FLOOR_MAX.0.into()) as u64)
}
