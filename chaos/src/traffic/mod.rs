//! The workloads. Each runs its clients until the faults are over, then reads what is left. None judges.

mod bank;
mod client;
mod counter;
mod events;
pub mod health;
pub mod index;
mod lease;
mod probe;
mod queue;
mod register;
mod set;

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use serde::Serialize;

pub use self::bank::{ACCOUNTS, OPENING_BALANCE};
use self::client::Client;
use crate::history::Operation;
use crate::plan::Plan;
use crate::testbed::Grid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Workload {
    /// Writes to every partition all the time. It is part of every run.
    Probe,
    Register,
    Set,
    Counter,
    Bank,
    Queue,
    Events,
    Index,
    /// Counts by an index on entries that never change.
    Census,
    Lease,
    /// Reads the cluster's health and the nodes' logs. It is part of every run.
    Health,
    /// Probes a second space, which is on the nodes' own disks.
    Bystander,
}

impl Workload {
    /// Declares its type and writes what it starts from.
    pub async fn prepare(self, grid: &Grid) -> Result<()> {
        match self {
            Self::Counter => counter::prepare(grid).await,
            Self::Bank => bank::prepare(grid).await,
            Self::Index => index::prepare(grid).await,
            Self::Census => index::prepare_census(grid).await,
            Self::Bystander => probe::prepare_bystander(grid).await,
            Self::Probe
            | Self::Health
            | Self::Register
            | Self::Set
            | Self::Queue
            | Self::Events
            | Self::Lease => Ok(()),
        }
    }

    pub async fn run(self, stage: &Stage<'_>) -> Result<()> {
        let client = |number| Client::new(stage, self, number);
        match self {
            Self::Probe => probe::run(stage, client).await,
            Self::Bystander => probe::run_bystander(stage, client).await,
            Self::Health => health::run(stage, client).await,
            Self::Register => register::run(stage, client).await,
            Self::Set => set::run(client).await,
            Self::Counter => counter::run(client).await,
            Self::Bank => bank::run(client).await,
            Self::Queue => queue::run(client).await?,
            Self::Events => events::run(stage, client).await,
            Self::Index => index::run(stage, client).await?,
            Self::Census => index::run_census(client(0)).await,
            Self::Lease => lease::run(client(0)).await,
        }
        Ok(())
    }
}

/// What the traffic and the faults of one run share.
pub struct Stage<'a> {
    pub grid: &'a Grid,
    pub plan: &'a Plan,
    pub history: Mutex<Vec<Operation>>,
    began: Instant,
    is_stopping: Cell<bool>,
    writes_resume_at: Cell<Duration>,
    /// A node that gets no calls but the reads of registers.
    pub read_only_node: Cell<Option<usize>>,
}

impl<'a> Stage<'a> {
    pub fn new(grid: &'a Grid, plan: &'a Plan) -> Self {
        let (history, is_stopping, writes_resume_at, read_only_node) = Default::default();
        Self { grid, plan, history, began: Instant::now(), is_stopping, writes_resume_at, read_only_node }
    }

    pub fn now(&self) -> Duration {
        self.began.elapsed()
    }

    /// From now on and for so long, there are only reads by lease.
    pub fn pause_writes(&self, length: Duration) {
        self.writes_resume_at.set(self.now().saturating_add(length));
    }

    fn writes_are_paused(&self) -> bool {
        self.now() < self.writes_resume_at.get()
    }

    /// Whether a node has not been killed, and may be sent writes. It may well be paused or cut off.
    fn may_be_written(&self, node: usize) -> bool {
        self.grid.hosts[node].is_started() && self.read_only_node.get() != Some(node)
    }

    /// Tells the workloads that the faults are over.
    pub fn stop(&self) {
        self.is_stopping.set(true);
    }
}
