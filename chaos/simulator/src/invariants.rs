//! What must be true of the Raft groups at every moment. It is checked after each turn of a node.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_api::PartitionId;
use tiergrid_cluster::replication::{Group, GroupStatus, Position, ReplicaKind, Role, Tenant};
use tiergrid_cluster::{LogIndex, ReplicaId, SpaceId, Term};

use crate::fleet::Running;
use crate::os::log::{durable_end, note_durable};
use crate::os::machine::Process;
use crate::os::{clock, process};
use crate::outcome::fail;

/// After this long without a fault, no transfer is left that a fault has disturbed.
const SETTLING_TIME: Duration = Duration::from_secs(40);

thread_local!(static CALM_SINCE: Cell<Option<Duration>> = const { Cell::new(None) });

/// Says whether the faults have stopped.
pub fn set_calm(is_calm: bool) {
    CALM_SINCE.set(is_calm.then(clock::now));
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum GroupId {
    Metadata,
    Partition(SpaceId, PartitionId),
}

impl std::fmt::Display for GroupId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Metadata => f.write_str("the metadata"),
            Self::Partition(_, id) => write!(f, "partition {id}"),
        }
    }
}

/// A member as it was last seen.
struct Member {
    of: GroupId,
    is_volatile: bool,
    applied: Option<Position>,
    purged: Option<LogIndex>,
    checkpoints: u64,
    /// The term in which it last installed a checkpoint with no fault near.
    undisturbed_checkpoint: Option<Term>,
}

/// A node, and its member that leads.
type Leader = (Rc<Running>, Arc<Group>);

#[derive(Default)]
pub struct Invariants {
    members: BTreeMap<(Process, ReplicaId), Member>,
    /// The members that believe that they lead.
    leaders: BTreeMap<GroupId, Vec<Leader>>,
    applied: BTreeMap<(GroupId, LogIndex), Position>,
    /// How far each witness has purged its log.
    witnesses: BTreeMap<ReplicaId, Option<LogIndex>>,
}

fn term_led(group: &Group) -> Option<Term> {
    if let Role::Leader(term) = *group.role().borrow() { Some(term) } else { None }
}

impl Member {
    /// `None` if its node no longer has it in its metadata.
    fn new(node: &Running, group: &Group) -> Option<Self> {
        let (of, is_volatile) = match group.tenant() {
            Tenant::Space(_) => {
                let metadata = node.cluster.metadata();
                let (space, partition, _) =
                    metadata.replicas().find(|(.., replica)| replica.id == group.id())?;
                (GroupId::Partition(space.id, partition), space.settings.is_volatile())
            }
            Tenant::Node | Tenant::PathChecks => (GroupId::Metadata, false),
        };
        Some(Self {
            of,
            is_volatile,
            applied: None,
            purged: None,
            checkpoints: 0,
            undisturbed_checkpoint: None,
        })
    }
}

impl Invariants {
    pub fn check(&mut self, node: &Rc<Running>) {
        node.look(|| node.replicator.for_each_group(|group| self.check_member(node, group)));
    }

    fn check_member(&mut self, node: &Rc<Running>, group: &Arc<Group>) {
        let key = (node.process, group.id());
        if !self.members.contains_key(&key) {
            self.members.extend(Member::new(node, group).map(|member| (key, member)));
        }
        let Some(member) = self.members.get_mut(&key) else { return };
        let (of, is_volatile) = (member.of, member.is_volatile);
        let machine = node.process.machine;
        let (applied, purged) = (group.applied_position(), group.purged());
        let has_applied = std::mem::replace(&mut member.applied, applied) != applied;
        let has_purged = std::mem::replace(&mut member.purged, purged) != purged;
        let leads = term_led(group).is_some();

        // A store that is closed cannot say what it has.
        if !is_volatile
            && (has_purged || has_applied && applied > durable_end(group.id()))
            && let Ok(durable) = group.durable_position()
        {
            note_durable(group.id(), durable);
            if purged > durable.map(|it| it.index) {
                let detail =
                    format!("{machine} has purged {purged:?} of {of}, and its store has flushed {durable:?}");
                fail("no record is purged before it is durable", detail);
            }
        }
        if group.kind() == ReplicaKind::Witness && has_purged {
            self.witnesses.insert(group.id(), purged);
        }
        if let Some(applied) = applied.filter(|_| has_applied) {
            let status = group.status();
            if group.kind() == ReplicaKind::Data && !is_volatile {
                check_checkpoints(member, &status, node);
            }
            let first = *self.applied.entry((of, applied.index)).or_insert(applied);
            if first != applied {
                fail(
                    "all replicas apply the same records",
                    format!("{machine} applied {applied:?} of {of}, and another {first:?}"),
                );
            }
            if leads && !is_volatile {
                self.check_copies(of, group, &status, applied);
            }
        }
        if leads {
            self.check_leases(of, node, group);
        }
    }

    /// While the voters are being changed, a record from before the change is on a majority of only the old ones.
    fn check_copies(&self, of: GroupId, leader: &Group, status: &GroupStatus, committed: Position) {
        let has_majority = status.voters.iter().any(|voters| {
            2 * voters.iter().filter(|voter| durable_end(**voter) >= Some(committed)).count() > voters.len()
        });
        if !has_majority {
            let detail = format!(
                "record {} of {of} is applied, and is not on the disks of a majority",
                committed.index
            );
            fail("a committed record is on a majority", detail);
        }
        let [voters] = &status.voters[..] else { return };
        let skipped = voters.iter().filter_map(|voter| *self.witnesses.get(voter)?).max();
        // A deposed leader may know neither the later records nor the voters that have them.
        let Some(skipped) = skipped.filter(|skipped| *skipped <= committed.index) else { return };
        let copies = || voters.iter().filter(|voter| !self.witnesses.contains_key(voter));
        let holders =
            copies().filter(|copy| durable_end(**copy).is_some_and(|end| end.index >= skipped)).count();
        if holders < copies().count().min(2) && leader.committed_voters() == *voters {
            let detail =
                format!("the witness of {of} lacks record {skipped}, and so does every voter but one");
            fail("a committed record survives the loss of one disk", detail);
        }
    }

    /// A paused member counts too, since it could serve a read the moment that it wakes.
    fn check_leases(&mut self, of: GroupId, node: &Rc<Running>, group: &Arc<Group>) {
        let leaders = self.leaders.entry(of).or_default();
        if !leaders.iter().any(|(_, known)| Arc::ptr_eq(known, group)) {
            leaders.push((node.clone(), group.clone()));
        }
        if leaders.len() == 1 {
            return;
        }
        let is_gone =
            |(node, group): &mut Leader| !process::is_alive(node.process) || term_led(group).is_none();
        leaders.extract_if(.., is_gone).for_each(std::mem::forget);
        leaders.sort_by_key(|(_, group)| (term_led(group), group.id()));
        let Some(((latest, _), earlier)) = leaders.split_last() else { return };
        if let Some((holder, _)) = earlier.iter().find(|(node, group)| node.look(|| group.holds_lease())) {
            let detail = format!(
                "{} holds the lease of {of}, and {} has been elected since",
                holder.process.machine, latest.process.machine
            );
            fail("one replica at a time holds a lease", detail);
        }
    }
}

fn check_checkpoints(member: &mut Member, status: &GroupStatus, node: &Running) {
    if std::mem::replace(&mut member.checkpoints, status.snapshots_installed) >= status.snapshots_installed {
        return;
    }
    let is_undisturbed = CALM_SINCE.get().is_some_and(|since| clock::now() >= since + SETTLING_TIME);
    let earlier =
        std::mem::replace(&mut member.undisturbed_checkpoint, is_undisturbed.then_some(status.term));
    if is_undisturbed && earlier == Some(status.term) {
        let detail =
            format!("{} needed a second one of {} from the same primary", node.process.machine, member.of);
        fail("one checkpoint is enough", detail);
    }
}
