//! The plan that a seed picks.
//!
//! Each seed turns on only some kinds of fault. A few kinds, struck often, reach states that a mix of all would not.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tiergrid_api::ByteSize;
use tiergrid_chaos::history::Workload;
use tiergrid_chaos::traffic::Load;
use tiergrid_cluster::coverage::Branch;

use super::{Fault, Plan, Shape, Step, Storage, Target};
use crate::os::machine::MACHINES;

const ROUNDS: usize = 2;
pub(super) const RECOVERY_MAX: Duration = Duration::from_secs(150);
/// At this rate and with the index workload's entries, two checkpoints together take over two minutes.
pub(super) const SLOW_MOVE_RATE: ByteSize = ByteSize(400);
pub(super) const SLOW_RECOVERY_MAX: Duration = Duration::from_secs(3600);

/// The moments at which faults are aimed. Those that a move leads to are listed apart.
const TRIGGERS: &[Branch] = &[
    Branch::VoteSaving,
    Branch::Elected,
    Branch::RecordsSent,
    Branch::LeaderTransfer,
    Branch::LogTruncated,
    Branch::LogPurged,
    Branch::Quiescent,
    Branch::CheckpointReceiving,
];
const MOVE_TRIGGERS: &[Branch] = &[
    Branch::CheckpointSending,
    Branch::CheckpointInstalling,
    Branch::MovePromoted,
    Branch::MovePromoted,
    Branch::MembershipProposed,
    Branch::TakeOverContested,
];

fn pick<T: Copy>(random: &mut StdRng, weighted: &[(T, u32)]) -> T {
    weighted.choose_weighted(random, |(_, weight)| *weight).expect("there is a choice").0
}

fn one_of<T: Copy>(random: &mut StdRng, choices: &[T]) -> T {
    *choices.choose(random).expect("there is a choice")
}

/// A time between two others, in which short ones are as likely as long ones.
fn any_scale(random: &mut StdRng, least_seconds: f64, most_seconds: f64) -> Duration {
    let seconds = random.random_range(least_seconds.ln()..most_seconds.ln()).exp();
    Duration::from_millis((seconds * 1000.0) as u64)
}

fn shape(random: &mut StdRng) -> Shape {
    let founders = pick(random, &[(1, 4), (2, 3), (3, 42), (4, 28), (5, 16), (6, 3), (7, 4)]);
    let storage = pick(random, &[(Storage::Local, 66), (Storage::Central, 26), (Storage::Memory, 8)]);
    let storage = if founders < 3 && storage == Storage::Memory { Storage::Local } else { storage };
    let backups = match storage {
        _ if founders < 3 => 0,
        Storage::Memory => 2,
        _ => pick(random, &[(0, 12), (1, 38), (2, 42), (3, 4), (4, 4)]).min(founders as u8 - 1),
    };
    let latency = pick(random, &[(200, 45), (2000, 25), (15_000, 17), (60_000, 8), (200_000, 5)]);
    Shape {
        founders,
        machines: MACHINES.min(founders + pick(random, &[(0, 5), (1, 4), (2, 1)])),
        partitions: pick(random, &[(1, 35), (2, 35), (3, 20), (5, 10)]),
        backups,
        storage,
        log_retention: ByteSize(one_of(random, &[1 << 10, 8 << 10, 64 << 10, 256 << 20])),
        move_rate: ByteSize(one_of(random, &[64 << 10, 1 << 20, 256 << 20])),
        replace_after: Duration::from_secs(one_of(random, &[2, 10, 300])),
        latency: Duration::from_micros(latency),
        sync_time: Duration::from_micros(one_of(random, &[200, 2000, 10_000])),
    }
}

fn suits(fault: Fault, shape: &Shape) -> bool {
    match fault {
        _ if fault.destroys_files() && (shape.backups == 0 || shape.founders < 3) => false,
        Fault::RevokeLocks => shape.storage == Storage::Central,
        Fault::Join => shape.machines > shape.founders,
        // A replica in memory that stops for an error has lost its data, and several could.
        Fault::PowerLossAll | Fault::DiskErrors | Fault::FullDisk | Fault::DamageData => {
            shape.storage != Storage::Memory
        }
        _ => true,
    }
}

fn kinds(random: &mut StdRng, shape: &Shape) -> Vec<Fault> {
    loop {
        let mut kinds = Fault::ALL.to_vec();
        kinds.retain(|fault| {
            suits(*fault, shape) && random.random_bool(if fault.is_task() { 0.45 } else { 0.3 })
        });
        if kinds.iter().filter(|fault| !fault.is_task() && !loses_data(**fault, shape)).count() >= 2 {
            return kinds;
        }
    }
}

fn loses_data(fault: Fault, shape: &Shape) -> bool {
    fault.destroys_files() || shape.storage == Storage::Memory && fault.ends_process()
}

fn step(random: &mut StdRng, fault: Fault, window: Duration) -> Step {
    let aim = random.random_range(0..100);
    let trigger = (aim < 25 && !fault.is_task()).then(|| one_of(random, TRIGGERS));
    let targets = [
        (Target::Any, 4),
        (Target::Coordinator, 2),
        (Target::Primary, 5),
        (Target::Backup, 2),
        (Target::Witness, 1),
        (Target::Newcomer, 1),
    ];
    let target = pick(random, &targets);
    let mut step = Step {
        number: 0,
        fault,
        target: if trigger.is_some() && aim < 17 { Target::Trigger } else { target },
        at: window.mul_f64(random.random()),
        trigger,
        duration: any_scale(random, 0.05, 8.0),
        entropy: random.random(),
    };
    match fault {
        Fault::LateReplies => {
            (step.trigger, step.target) = (Some(Branch::RecordsSent), Target::Trigger);
            step.duration = any_scale(random, 1.5, 4.0);
        }
        Fault::RevokeLocks => step.duration = any_scale(random, 3.0, 9.0),
        // Long enough for the coordinator to give up on a replica.
        _ if random.random_bool(0.03) => step.duration = any_scale(random, 10.0, 16.0),
        _ => {}
    }
    step
}

fn round(random: &mut StdRng, shape: &Shape, kinds: &[Fault], window: Duration) -> Vec<Step> {
    let mut steps = Vec::<Step>::new();
    let faults = random.random_range(9..=14);
    while steps.iter().filter(|step| !step.fault.is_task()).count() < faults {
        let fault = one_of(random, kinds);
        if loses_data(fault, shape) && steps.iter().any(|step| loses_data(step.fault, shape)) {
            continue;
        }
        let mut step = step(random, fault, window);
        let starts_move = |it: &&Step| {
            matches!(it.fault, Fault::Join | Fault::Drain | Fault::Relocate | Fault::ChangeBackups)
        };
        if let Some(task) =
            steps.iter().rfind(starts_move).filter(|_| !fault.is_task() && random.random_bool(0.4))
        {
            (step.at, step.trigger) = (task.at, Some(one_of(random, MOVE_TRIGGERS)));
            step.target =
                one_of(random, &[Target::Trigger, Target::Newcomer, Target::Primary, Target::Witness]);
        }
        steps.push(step);
    }
    steps.sort_by_key(|step| step.at);
    steps
}

fn workloads(random: &mut StdRng, shape: &Shape, kinds: &[Fault], slowdown: u64) -> Vec<Workload> {
    let has = |kind: fn(Fault) -> bool| kinds.iter().copied().any(kind);
    // A lease is promised only while a majority stays up, or else by the wall clock; and by clocks that keep time.
    let may_trust_wrong_wall =
        has(|fault| fault == Fault::ClockJump) && has(|fault| fault.ends_process() || fault.may_end_node());
    let keeps_time = !(may_trust_wrong_wall || has(|fault| fault == Fault::ClockDrift));
    let chances = [
        (Workload::Probe, 1.0),
        (Workload::Register, 0.6),
        (Workload::Set, 0.6),
        (Workload::Counter, 0.3),
        (Workload::Bank, 0.2),
        (Workload::Queue, 0.2),
        (Workload::Events, 0.2),
        (Workload::Index, if has(|fault| fault == Fault::RebuildIndex) { 1.0 } else { 0.0 }),
        (Workload::Census, 0.05),
        (Workload::Lease, if keeps_time { 0.15 } else { 0.0 }),
        // It takes the gaps between probes for outages, so they must be short.
        (
            Workload::Health,
            if slowdown <= 3 && shape.latency <= Duration::from_millis(15) { 0.5 } else { 0.0 },
        ),
    ];
    chances
        .into_iter()
        .filter(|(_, chance)| random.random_bool(*chance))
        .map(|(workload, _)| workload)
        .collect()
}

pub(super) fn plan(seed: u64) -> Plan {
    let random = &mut StdRng::seed_from_u64(seed);
    let mut shape = shape(random);
    let mut kinds = kinds(random, &shape);
    if kinds.contains(&Fault::DamageData) {
        // A store has files to damage only once it has been flushed.
        shape.log_retention = ByteSize(1 << 10);
    }
    if random.random_bool(0.5) {
        kinds.retain(|fault| *fault != Fault::RebuildIndex);
    }
    // At the slowest, groups become quiescent between writes.
    let slowdown = pick(random, &[(1, 5), (3, 25), (8, 50), (30, 20)]);
    let window = any_scale(random, 3.0, 12.0);
    let mut plan = Plan {
        seed,
        workloads: workloads(random, &shape, &kinds, slowdown),
        load: Load { slowdown, shrinkage: 12 },
        rounds: (0..ROUNDS).map(|_| round(random, &shape, &kinds, window)).collect(),
        shape,
        recovery_max: RECOVERY_MAX,
    };
    // Over a slow link a partition may serve, and yet answer no probe in time. That would look like a silent outage.
    if plan.steps().any(|step| step.fault == Fault::SlowLinks && step.duration > Duration::from_secs(2)) {
        plan.workloads.retain(|workload| *workload != Workload::Health);
    }
    match random.random_range(0..100) {
        0..2 => add_long_stall(random, &mut plan),
        2 => slow_down_checkpoints(random, &mut plan),
        _ => {}
    }
    plan
}

/// One disk stalls for minutes.
fn add_long_stall(random: &mut StdRng, plan: &mut Plan) {
    let fault = one_of(random, &[Fault::LogStall, Fault::LogStall, Fault::StoreStall, Fault::DiskStall]);
    let step =
        Step { duration: any_scale(random, 130.0, 300.0), ..step(random, fault, Duration::from_secs(2)) };
    plan.rounds[ROUNDS - 1].insert(0, step);
    plan.load.slowdown = 30;
    plan.workloads.retain(|workload| !matches!(workload, Workload::Health | Workload::Lease));
}

/// A node returns that needs many checkpoints, which take minutes each.
fn slow_down_checkpoints(random: &mut StdRng, plan: &mut Plan) {
    let shape = Shape {
        founders: 3,
        machines: 3,
        partitions: 9,
        backups: 2,
        storage: Storage::Local,
        ..plan.shape.clone()
    };
    plan.shape = Shape { log_retention: ByteSize(1 << 10), move_rate: SLOW_MOVE_RATE, ..shape };
    plan.workloads = vec![Workload::Probe, Workload::Index, Workload::Set];
    plan.load = Load { slowdown: 15, shrinkage: 1 };
    plan.recovery_max = SLOW_RECOVERY_MAX;
    let fault = one_of(random, &[Fault::Crash, Fault::Isolate, Fault::Pause, Fault::Wipe]);
    plan.rounds =
        vec![vec![Step { duration: any_scale(random, 15.0, 40.0), ..step(random, fault, Duration::ZERO) }]];
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn seeds_use_every_fault_and_never_take_more_data_than_is_promised() {
        let mut used = BTreeSet::new();
        for plan in (0..500).map(plan) {
            used.extend(plan.steps().map(|step| step.fault));
            for round in &plan.rounds {
                let losses = round.iter().filter(|step| loses_data(step.fault, &plan.shape)).count();
                assert!(losses <= usize::from(plan.shape.backups > 0), "seed {}", plan.seed);
            }
        }
        assert_eq!(Vec::from_iter(used), Fault::ALL);
    }
}
