//! Where one partition's replicas are, and how far any move among them has got.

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
    /// Counts the times that its group was started anew.
    pub generation: Generation,
    /// Every version of this generation is above this, and every one of an earlier generation below.
    pub version_floor: Version,
    /// The group has lost its quorum for good. All replicas stand aside, so that the best copy can be chosen.
    pub halted: bool,
    /// The replica that should lead.
    pub primary: ReplicaId,
    /// The replicas.
    pub replicas: Vec<Replica>,
}

/// One replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    /// Its incarnation.
    pub id: ReplicaId,
    /// The node that runs it.
    pub node: NodeId,
    /// What it keeps.
    pub kind: ReplicaKind,
    /// Its part in the group.
    pub phase: Phase,
    /// Which of the partition's stated directories it has.
    pub copy: usize,
    /// Whether it is one of the group's first members, while all of those are still listed.
    pub founder: bool,
    /// The last generation that was started from its copy.
    pub revived: Generation,
    /// The replica that leaves once this one has a vote.
    pub replaces: Option<ReplicaId>,
    /// How often its directory has changed hands.
    pub epoch: Epoch,
    /// The node that had its directory, until the new owner has it running.
    pub arriving_from: Option<NodeId>,
    /// An operator put it here, so it is not moved for evenness until the nodes change.
    pub pinned: bool,
}

/// A replica's part in its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// It is being filled, without a vote.
    Joining,
    /// It votes.
    Voting,
    /// It runs until the group has taken it out.
    Leaving,
}

impl Replica {
    /// A new incarnation that is to join a running group.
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

    /// A new incarnation that is one of a new group's first members.
    pub(crate) fn founding(node: NodeId, kind: ReplicaKind, copy: usize) -> Self {
        Self { phase: Phase::Voting, founder: true, ..Self::joining(node, kind, copy) }
    }

    /// A new incarnation on `node` that is to take this one's place.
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
    pub fn shape(&self) -> DesiredMembership {
        membership_of(self.revision, self.replicas.iter().filter(|replica| replica.phase != Phase::Leaving))
    }

    /// The group's first membership, for a replica that is in it.
    pub fn founders(&self, replica: &Replica) -> Option<DesiredMembership> {
        replica.founder.then(|| {
            let mut membership =
                membership_of(Revision::default(), self.replicas.iter().filter(|replica| replica.founder));
            membership.voters = membership.members.keys().copied().collect();
            membership
        })
    }

    /// The membership with which a generation starts from this replica's copy.
    pub fn shape_of_survivor(&self, replica: &Replica) -> DesiredMembership {
        DesiredMembership {
            revision: self.revision,
            members: [(replica.id, replica.kind)].into(),
            voters: [replica.id].into(),
        }
    }

    /// Takes replicas off the list.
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

/// Versions stay below 2^53, which every JSON reader holds exactly. This leaves them half of that to grow in.
pub const VERSION_FLOOR_MAX: Version = Version(1 << 52);

/// A version above every one so far, unless a partition gave out more than one a microsecond.
pub fn version_floor() -> Version {
    const YEAR_2025: Duration = Duration::from_secs(1_735_689_600);
    let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(YEAR_2025).as_micros();
    Version(micros.min(VERSION_FLOOR_MAX.0.into()) as u64)
}
