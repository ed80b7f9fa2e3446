//! What the replicas of a node share: the storage engine, the transport, thread pools and memory budgets.

use std::sync::Arc;
use std::time::Duration;

use actix::ArbiterHandle;
use tiergrid_cluster::coordinator::Cluster;
use tiergrid_cluster::replication::{Pool, Threads, Transport};
use tiergrid_store::Engine;

use super::history::HistoryBudget;
use super::scan::ScanLimits;
use super::spaces::Spaces;
use super::write_batcher::WriteBatcher;
use crate::config::NodeConfig;

/// What the replicas of a node share.
pub struct NodeContext {
    pub engine: Arc<Engine>,
    pub transport: Arc<Transport>,
    pub(super) cluster: Arc<Cluster>,
    /// Reads that may be long, so that they never keep short ones waiting.
    pub scans: Pool,
    pub(super) scan_limits: ScanLimits,
    /// Reads of all of a replica.
    pub(super) digests: Pool,
    /// Warming caches and defragmenting.
    pub(super) upkeep: Pool,
    pub spaces: Spaces,
    pub histories: Arc<HistoryBudget>,
    /// By shard.
    pub(super) arbiters: Vec<(ArbiterHandle, Arc<WriteBatcher>)>,
    pub(super) witness_log_max: u64,
    pub(super) slow_query: Duration,
}

impl NodeContext {
    pub fn new(
        config: &NodeConfig,
        engine: Arc<Engine>,
        cluster: Arc<Cluster>,
        arbiters: Vec<ArbiterHandle>,
    ) -> Self {
        let transport = cluster.transport().clone();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let batchers = (0..).map(|shard| WriteBatcher::start(transport.threads().runtime(shard)));
        let arbiters = arbiters.into_iter().zip(batchers).collect();
        Self {
            histories: HistoryBudget::new(engine.budget().events),
            engine,
            transport,
            cluster,
            scan_limits: ScanLimits::new(cores.max(2)),
            scans: Pool::new("scan", cores.max(2)),
            digests: Pool::new("digest", (cores / 2).max(1)),
            upkeep: Pool::new("upkeep", (cores / 4).max(1)),
            spaces: Spaces::default(),
            arbiters,
            witness_log_max: config.witness_log.0,
            slow_query: config.slow_query,
        }
    }

    pub(super) fn threads(&self) -> &Threads {
        self.transport.threads()
    }
}
