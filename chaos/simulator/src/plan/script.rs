//! Plans that are written out, for orders of events that random seeds seldom reach. A seed still varies their timing.

use std::time::Duration;

use tiergrid_api::ByteSize;
use tiergrid_chaos::history::Workload;
use tiergrid_chaos::traffic::Load;
use tiergrid_cluster::coverage::Branch;

use super::seeded::{RECOVERY_MAX, SLOW_MOVE_RATE, SLOW_RECOVERY_MAX};
use super::{Fault, Plan, Shape, Step, Storage, Target};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Script {
    /// A returning node needs more checkpoints than are sent at once, and each takes minutes
    QueuedCheckpoints,
    /// A backup's log stalls for minutes, just before an election
    StalledVote,
    /// A move's new copy stops as it is promoted, while the witness is behind the log
    SwapPastWitness,
    /// The log of a move's new copy stalls as it is promoted, beside a witness
    StalledSwap,
    /// A primary is cut off just after an append, whose replies come late
    LateReplies,
    /// The nodes are so far apart that no heartbeat is answered before the next
    DistantNodes,
    /// A backup is moved while its primary has a damaged file
    MoveFromDamage,
    /// A node returns with a damaged log, and a space that it knows has been dropped meanwhile
    OutdatedRefill,
    /// The number of backups is changed while a copy is lost
    BackupsWithoutCopy,
    /// On a quick network, each log stalls for a second, and then primaries are killed, paused and cut off
    Failovers,
    /// A firewall refuses all connections between a primary and its backups
    RefusedPrimary,
    /// A primary hands over while a subscriber waits there, and its successor's store then stalls
    StalledSuccessor,
}

/// A step from one second of its round to another.
fn step(fault: Fault, target: Target, from: u64, until: u64) -> Step {
    let [at, duration] = [from, until - from].map(Duration::from_secs);
    Step { number: 0, fault, target, at, trigger: None, duration, entropy: 0 }
}

impl Script {
    pub(super) fn plan(self, seed: u64) -> Plan {
        let mut plan = Plan {
            seed,
            shape: Shape {
                founders: 3,
                machines: 3,
                partitions: 1,
                backups: 2,
                storage: Storage::Local,
                log_retention: ByteSize(1 << 10),
                move_rate: ByteSize(256 << 20),
                replace_after: Duration::from_secs(300),
                latency: Duration::from_millis(15),
                sync_time: Duration::from_millis(2),
            },
            workloads: vec![Workload::Probe, Workload::Set],
            load: Load { slowdown: 1, shrinkage: 1 },
            rounds: Vec::new(),
            recovery_max: RECOVERY_MAX,
        };
        let on = |trigger, step| Step { trigger: Some(trigger), ..step };
        let shape = &mut plan.shape;
        let steps = match self {
            Self::QueuedCheckpoints => {
                (shape.partitions, shape.move_rate) = (6, SLOW_MOVE_RATE);
                (plan.workloads, plan.load.slowdown) =
                    (vec![Workload::Probe, Workload::Index, Workload::Set], 15);
                plan.recovery_max = SLOW_RECOVERY_MAX;
                vec![step(Fault::Crash, Target::Any, 0, 40)]
            }
            Self::StalledVote => {
                plan.load.slowdown = 30;
                vec![
                    step(Fault::Restart, Target::Primary, 0, 1),
                    step(Fault::LogStall, Target::Backup, 0, 200),
                ]
            }
            Self::SwapPastWitness => {
                (shape.founders, shape.machines, shape.backups) = (4, 4, 1);
                vec![
                    step(Fault::Crash, Target::Witness, 0, 7),
                    step(Fault::Relocate, Target::Backup, 3, 3),
                    on(Branch::MovePromoted, step(Fault::Pause, Target::Newcomer, 3, 12)),
                ]
            }
            Self::StalledSwap => {
                (shape.founders, shape.machines, shape.backups) = (4, 4, 1);
                (shape.latency, plan.load.slowdown) = (Duration::from_millis(60), 4);
                vec![
                    step(Fault::Relocate, Target::Backup, 0, 0),
                    on(Branch::MovePromoted, step(Fault::LogStall, Target::Newcomer, 0, 35)),
                ]
            }
            Self::LateReplies => {
                plan.workloads = vec![Workload::Probe, Workload::Register];
                let late = |round: u64| {
                    on(
                        Branch::RecordsSent,
                        step(Fault::LateReplies, Target::Trigger, 6 * round, 6 * round + 3),
                    )
                };
                (0..3).map(late).collect()
            }
            Self::DistantNodes => {
                shape.latency = Duration::from_millis(200);
                vec![step(Fault::Crash, Target::Primary, 0, 3)]
            }
            Self::MoveFromDamage => {
                (shape.founders, shape.machines, plan.load.slowdown) = (4, 4, 8);
                vec![
                    step(Fault::DamageData, Target::Primary, 8, 8),
                    step(Fault::Relocate, Target::Backup, 9, 9),
                ]
            }
            Self::OutdatedRefill => {
                plan.load.slowdown = 8;
                vec![
                    step(Fault::SecondSpace, Target::Any, 0, 4),
                    step(Fault::Crash, Target::Any, 2, 9),
                    step(Fault::DamageLog, Target::Any, 3, 3),
                ]
            }
            Self::BackupsWithoutCopy => {
                plan.load.slowdown = 8;
                vec![step(Fault::Wipe, Target::Backup, 0, 3), step(Fault::ChangeBackups, Target::Any, 1, 1)]
            }
            Self::Failovers => {
                (shape.latency, plan.load.slowdown) = (Duration::from_micros(200), 4);
                vec![
                    step(Fault::LogStall, Target::Primary, 0, 1),
                    step(Fault::LogStall, Target::Backup, 2, 3),
                    step(Fault::Crash, Target::Primary, 5, 7),
                    step(Fault::Pause, Target::Primary, 11, 13),
                    step(Fault::Isolate, Target::Primary, 17, 19),
                ]
            }
            Self::RefusedPrimary => {
                (shape.latency, plan.load.slowdown) = (Duration::from_micros(200), 4);
                Vec::from_iter([0, 3, 6].map(|from| step(Fault::Reject, Target::Primary, from, from + 1)))
            }
            Self::StalledSuccessor => {
                (shape.latency, plan.load.slowdown) = (Duration::from_micros(200), 10);
                plan.workloads = vec![Workload::Probe, Workload::Events];
                // The preferred primary gets its place back within a second of its start.
                let hand_over = |from| {
                    [
                        step(Fault::Crash, Target::Primary, from, from + 2),
                        step(Fault::StoreStall, Target::Primary, from + 3, from + 6),
                    ]
                };
                Vec::from_iter((0..8).flat_map(|round| hand_over(10 * round)))
            }
        };
        // Steps with the same entropy mean the same partition.
        plan.rounds = vec![steps.into_iter().map(|step| Step { entropy: seed, ..step }).collect()];
        plan
    }
}
