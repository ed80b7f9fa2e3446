//! What the replicas of a node share: the storage engine, the transport, thread pools and memory budgets.

use std::sync::Arc;

use actix::ArbiterHandle;
use tiergrid_cluster::coordinator::Cluster;
use tiergrid_cluster::replication::{Pool, Tenant, Transport};
use tiergrid_cluster::{ReplicaId, SpaceId};
use tiergrid_store::Engine;

use super::history::HistoryBudget;
use super::reader::SpacePools;
use super::scan::Scanner;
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
    pub(super) scanner: Scanner,
    /// Reads of all of a replica.
    digests: Pool,
    /// Warming caches and defragmenting.
    upkeep: Pool,
    pub spaces: Spaces,
    pub histories: Arc<HistoryBudget>,
    /// For each Raft thread, the arbiter that runs its actors, and the batcher of their writes.
    arbiters: Vec<(ArbiterHandle, Arc<WriteBatcher>)>,
    pub(super) witness_log_max: u64,
}

impl NodeContext {
    pub fn new(
        config: &NodeConfig,
        engine: Arc<Engine>,
        cluster: Arc<Cluster>,
        arbiters: Vec<ArbiterHandle>,
    ) -> Self {
        let transport = cluster.transport().clone();
        let cores = transport.threads().cores();
        let platform = transport.threads().platform().clone();
        let batchers = (0..).map(|shard| WriteBatcher::start(transport.threads().runtime(shard)));
        let arbiters = arbiters.into_iter().zip(batchers).collect();
        Self {
            histories: HistoryBudget::new(engine.budget().events),
            engine,
            transport,
            cluster,
            scanner: Scanner::new(cores.max(2), config.slow_query),
            scans: platform.pool("scan", cores.max(2)),
            digests: platform.pool("digest", (cores / 2).max(1)),
            upkeep: platform.pool("upkeep", (cores / 4).max(1)),
            spaces: Spaces::default(),
            arbiters,
            witness_log_max: config.witness_log.0,
        }
    }

    pub(super) fn pools_for(&self, space: SpaceId) -> SpacePools {
        let tenant = Tenant::Space(space);
        SpacePools {
            read: self.transport.threads().read.of(tenant),
            scans: self.scans.of(tenant),
            digests: self.digests.of(tenant),
            upkeep: self.upkeep.of(tenant),
        }
    }

    /// The arbiter and the batcher of the thread that runs the replica's Raft group.
    pub(super) fn thread_of(&self, replica: ReplicaId) -> (ArbiterHandle, Arc<WriteBatcher>) {
        self.arbiters[self.transport.threads().shard(replica.get())].clone()
    }
}
