//! The workloads. Each runs its clients until the faults are over, then reads the final state.
//!
//! Workloads only record operations, and leave judging them to the checks. They reach the nodes through a [`Cluster`],
//! and know nothing of containers.

mod bank;
mod client;
mod counter;
mod events;
mod health;
mod index;
mod lease;
mod probe;
mod queue;
mod register;
mod set;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::mem;
use std::time::Duration;

use anyhow::{Context, Result};
use tiergrid_api::PartitionCount;

use self::client::Client;
pub use self::index::{declare_index, rebuild_index};
use crate::cluster::Cluster;
use crate::history::{Action, Outcome, Recorder, Workload};
use crate::wait::wait_for;

/// How hard the workloads work.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// The clients' pauses are this many times as long as at full load.
    pub slowdown: u64,
    /// The workloads start from one in this many of their entries.
    pub shrinkage: u64,
}

impl Load {
    pub const FULL: Self = Self { slowdown: 1, shrinkage: 1 };
}

/// Declares a workload's types, and writes the entries that it starts from.
pub async fn prepare(cluster: &Cluster<'_>, workload: Workload, load: Load) -> Result<()> {
    match workload {
        Workload::Counter => counter::prepare(cluster).await,
        Workload::Bank => bank::prepare(cluster).await,
        Workload::Index => index::prepare(cluster, load).await,
        Workload::Census => index::prepare_census(cluster, load).await,
        Workload::Bystander => probe::prepare_bystander(cluster).await,
        Workload::Probe
        | Workload::Health
        | Workload::Register
        | Workload::Set
        | Workload::Queue
        | Workload::Events
        | Workload::Lease => Ok(()),
    }
}

/// What the clients of one run share, and the means to hold them back or stop them.
pub struct Traffic<'a> {
    cluster: &'a Cluster<'a>,
    recorder: &'a Recorder,
    /// Of the space under test.
    partitions: PartitionCount,
    load: Load,
    seed: u64,
    is_stopping: Cell<bool>,
    writes_resume_at: Cell<Duration>,
    read_only_node: Cell<Option<usize>>,
}

impl<'a> Traffic<'a> {
    pub fn new(
        cluster: &'a Cluster<'a>,
        recorder: &'a Recorder,
        partitions: PartitionCount,
        load: Load,
        seed: u64,
    ) -> Self {
        Self {
            cluster,
            recorder,
            partitions,
            load,
            seed,
            is_stopping: Cell::new(false),
            writes_resume_at: Cell::new(Duration::ZERO),
            read_only_node: Cell::new(None),
        }
    }

    /// Runs a workload until [`Self::stop`] is called and it has made its final reads.
    pub async fn run(&self, workload: Workload) -> Result<()> {
        let client = |number| Client::new(self, workload, number);
        match workload {
            Workload::Probe => probe::run(self, client).await,
            Workload::Bystander => probe::run_bystander(self, client).await,
            Workload::Health => health::run(self, client).await,
            Workload::Register => register::run(self, client).await,
            Workload::Set => set::run(client).await,
            Workload::Counter => counter::run(client).await,
            Workload::Bank => bank::run(client).await,
            Workload::Queue => queue::run(client).await?,
            Workload::Events => events::run(self, client).await,
            Workload::Index => index::run(self, client).await?,
            Workload::Census => index::run_census(client(0), self.load).await,
            Workload::Lease => lease::run(client(0)).await,
        }
        Ok(())
    }

    /// Pauses the writes and quorum reads of the probes and registers, from now on and for `duration`.
    pub fn pause_writes(&self, duration: Duration) {
        self.writes_resume_at.set(self.recorder.now().saturating_add(duration));
    }

    /// Names a node that the clients go on reading registers from, and send no writes to.
    pub fn set_read_only_node(&self, node: Option<usize>) {
        self.read_only_node.set(node);
    }

    /// Tells the workloads that the faults are over.
    pub fn stop(&self) {
        self.is_stopping.set(true);
    }

    /// Waits until every partition has acknowledged another probe.
    pub async fn wait_for_writes(&self, limit: Duration) -> Result<()> {
        let mut known = self.recorder.history().operations.len();
        let mut awaited: BTreeSet<_> = self.partitions.ids().collect();
        let waited = wait_for("every partition to take a write", limit, async || {
            self.cluster.check_alive()?;
            let history = self.recorder.history();
            for operation in &history.operations[mem::replace(&mut known, history.operations.len())..] {
                if let (Action::Probe { partition }, Outcome::Done) = (&operation.action, &operation.outcome)
                {
                    awaited.remove(partition);
                }
            }
            Ok(awaited.is_empty().then_some(()))
        });
        waited
            .await
            .with_context(|| format!("partitions {:?}", Vec::from_iter(awaited.iter().map(|id| id.0))))
    }

    fn writes_are_paused(&self) -> bool {
        self.recorder.now() < self.writes_resume_at.get()
    }

    /// Whether clients may send writes to a node. It may still be paused or cut off.
    fn may_be_written(&self, node: usize) -> bool {
        self.cluster.nodes[node].is_started() && self.read_only_node.get() != Some(node)
    }
}
