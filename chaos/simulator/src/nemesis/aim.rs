//! Aiming a fault: at a moment, by the branches that the nodes reach, and at a node, by its part.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_cluster::coordinator::{Partition, Phase, Replica};
use tiergrid_cluster::coverage::Branch;
use tiergrid_cluster::replication::ReplicaKind;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::fleet::Fleet;
use crate::os::machine::{self, Machine};
use crate::os::{agenda, process};
use crate::outcome;
use crate::plan::{Step, Target};

/// A step whose trigger does not come strikes after this long.
const TRIGGER_WAIT_MAX: Duration = Duration::from_secs(3);
const SPACE: &str = "chaos";

thread_local!(static AWAITED: RefCell<Vec<(Branch, oneshot::Sender<Machine>)>> = RefCell::default());

/// Counts a branch, and lets the steps that wait for it strike before anything else happens.
pub fn note_branch(branch: Branch) {
    let Some(process) = machine::current().filter(|process| process::is_alive(*process)) else { return };
    outcome::update(|outcome| *outcome.branches.entry(branch).or_default() += 1);
    AWAITED.with_borrow_mut(|awaited| {
        for (_, step) in awaited.extract_if(.., |(trigger, _)| *trigger == branch) {
            agenda::after(Duration::ZERO, move || {
                let _ = step.send(process.machine);
                process::wake_harness();
            });
        }
    });
}

/// The machine that next reaches a branch, if one soon does.
pub(super) async fn await_branch(branch: Branch) -> Option<Machine> {
    let (step, reached) = oneshot::channel();
    AWAITED.with_borrow_mut(|awaited| awaited.push((branch, step)));
    timeout(TRIGGER_WAIT_MAX, reached).await.ok()?.ok()
}

/// The partitions of the space under test with their ids, beginning with the one that a step means.
pub(super) fn partitions(fleet: &Fleet, step: &Step) -> Vec<(usize, Arc<Partition>)> {
    let metadata = fleet.metadata();
    let space = metadata.spaces.values().find(|space| space.name.as_str() == SPACE);
    let mut partitions =
        Vec::from_iter(space.into_iter().flat_map(|space| space.partitions.iter().cloned().enumerate()));
    let first = step.entropy as usize % partitions.len().max(1);
    partitions.rotate_left(first);
    partitions
}

pub(super) fn machine_of(fleet: &Fleet, replica: &Replica) -> Option<Machine> {
    Machine::named(fleet.metadata().name_of(replica.node)?.as_str())
}

fn leads(fleet: &Fleet, replica: &Replica) -> bool {
    fleet.running().any(|node| {
        node.group(replica.id).is_some_and(|group| node.look(|| group.leader()) == Some(replica.id))
    })
}

pub(super) fn choose_target(fleet: &Fleet, step: &Step, reached_on: Option<Machine>) -> Machine {
    let holding = |wanted: &dyn Fn(&Replica) -> bool| {
        let partitions = partitions(fleet, step);
        machine_of(
            fleet,
            partitions
                .iter()
                .flat_map(|(_, partition)| &partition.replicas)
                .find(|replica| wanted(replica))?,
        )
    };
    let aimed = match step.target {
        Target::Any => None,
        Target::Trigger => reached_on,
        Target::Coordinator => {
            let coordinates = |node: &std::rc::Rc<crate::fleet::Running>| {
                node.look(|| node.cluster.coordinator()) == Some(node.cluster.me().id)
            };
            fleet.running().find(coordinates).map(|node| node.process.machine)
        }
        Target::Primary => holding(&|replica| leads(fleet, replica)),
        Target::Backup => holding(&|replica| replica.kind == ReplicaKind::Data && !leads(fleet, replica)),
        Target::Witness => holding(&|replica| replica.kind == ReplicaKind::Witness),
        Target::Newcomer => {
            holding(&|it| it.phase == Phase::Joining || it.replaces.is_some() || it.arriving_from.is_some())
        }
    };
    let members = fleet.members();
    aimed.unwrap_or(members[(step.entropy >> 32) as usize % members.len()])
}
