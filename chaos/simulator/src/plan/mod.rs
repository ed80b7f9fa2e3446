//! What one run will do: its cluster, its traffic and its faults. All follows from the seed, or from a script.

mod fault;
mod script;
mod seeded;

use std::time::Duration;

use serde_json::{Value, json};
use tiergrid_api::{ByteSize, PartitionCount};
use tiergrid_chaos::history::Workload;
use tiergrid_chaos::traffic::Load;

pub use self::fault::{Fault, Step, Target};
pub use self::script::Script;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Local,
    Central,
    /// The `memory` driver.
    Memory,
}

/// The cluster and its machines.
#[derive(Clone, Debug)]
pub struct Shape {
    /// How many nodes found the cluster.
    pub founders: usize,
    /// How many there are once all have joined.
    pub machines: usize,
    pub partitions: u64,
    pub backups: u8,
    pub storage: Storage,
    pub log_retention: ByteSize,
    pub move_rate: ByteSize,
    pub replace_after: Duration,
    /// The longest way of a packet between two machines.
    pub latency: Duration,
    pub sync_time: Duration,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub seed: u64,
    pub shape: Shape,
    pub workloads: Vec<Workload>,
    pub load: Load,
    /// The steps of a round overlap. After each round the cluster must recover.
    pub rounds: Vec<Vec<Step>>,
    /// How soon after a round every move must have ended, and every replica caught up.
    pub recovery_max: Duration,
}

impl Plan {
    /// The plan of a script, or else the one that the seed picks.
    pub fn new(seed: u64, script: Option<Script>) -> Self {
        let mut plan = script.map_or_else(|| seeded::plan(seed), |script| script.plan(seed));
        plan.rounds.iter_mut().flatten().zip(1..).for_each(|(step, number)| step.number = number);
        plan
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.rounds.iter().flatten()
    }

    /// Leaves out all steps but those with these numbers.
    pub fn keep_steps(&mut self, numbers: &[usize]) {
        self.rounds.iter_mut().for_each(|round| round.retain(|step| numbers.contains(&step.number)));
    }

    pub fn has(&self, kind: impl Fn(Fault) -> bool) -> bool {
        self.steps().any(|step| kind(step.fault))
    }

    pub fn partition_count(&self) -> PartitionCount {
        PartitionCount::try_from(self.shape.partitions).expect("a plan has few partitions")
    }

    /// The numbers of backups that an operator may choose, so that the plan's faults still may lose no write.
    pub fn allowed_backups(&self) -> &'static [u8] {
        match self.shape.storage {
            Storage::Memory => &[2, 3, 4],
            _ if self.has(Fault::destroys_files) => &[1, 1, 2, 3],
            _ => &[0, 1, 1, 2, 3],
        }
    }

    /// `shared` is the directory that every machine has.
    pub fn space_settings(&self, shared: &std::path::Path) -> Value {
        let storage = match self.shape.storage {
            Storage::Local => json!({}),
            Storage::Central => json!({"central": true, "main_path": shared}),
            Storage::Memory => json!({"driver": "memory"}),
        };
        json!({"partitions": self.shape.partitions, "backups": self.shape.backups, "storage": storage})
    }

    /// The cluster and the traffic, in words.
    pub fn describe(&self) -> String {
        let Shape {
            founders,
            machines,
            partitions,
            backups,
            storage,
            log_retention,
            move_rate,
            replace_after,
            latency,
            sync_time,
        } = &self.shape;
        format!(
            "{founders} of {machines} nodes, {partitions} partitions, {backups} backups, {storage:?} storage, \
             --log-retention {log_retention}, --move-rate {move_rate}, --replace-after {replace_after:?}, \
             latency {latency:?}, fsync {sync_time:?}; {:?} at 1/{} of full load",
            self.workloads, self.load.slowdown
        )
    }
}
