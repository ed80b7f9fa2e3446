//! The Raft groups of one node.

use std::io;
use std::sync::{Arc, Weak};

use parking_lot::RwLock;
use tokio::time::sleep;
use tracing::warn;

use super::group::{Registry, run_ticker};
use super::log::GroupLog;
use super::record::AppliedState;
use super::resources::Resources;
use super::{
    Durability, Group, GroupOptions, Position, RedoLog, ReplicationLimits, Service, StateMachine, Tenant,
    Throttle, Transport, timing,
};
use crate::{ReplicaId, StorageResult};

/// Starts groups, delivers their messages and keeps their logs within limits.
#[derive(Clone)]
pub struct Replicator(Arc<Registry>);

impl Replicator {
    /// Registers as the transport's Raft service, and starts the groups' timers.
    pub fn new(transport: Arc<Transport>, limits: ReplicationLimits) -> Self {
        let resources = Resources::new(transport.clone(), limits);
        let registry = Arc::new(Registry { resources, groups: RwLock::default() });
        transport.serve(Service::Raft, &registry);
        transport.threads().runtime(0).spawn(maintain(Arc::downgrade(&registry)));
        for (shard, runtime) in transport.threads().runtimes().iter().enumerate() {
            runtime.spawn(run_ticker(Arc::downgrade(&registry), shard));
        }
        Self(registry)
    }

    /// The node's transport.
    pub fn transport(&self) -> &Arc<Transport> {
        &self.0.resources.transport
    }

    /// Calls `visit` with each member that is running. It must not start or stop one.
    pub fn for_each_group(&self, visit: impl FnMut(&Arc<Group>)) {
        self.0.groups.read().values().for_each(visit);
    }

    /// The last record that a member which is not running has stored or applied.
    pub async fn last_position(
        &self,
        id: ReplicaId,
        tenant: Tenant,
        log: &RedoLog,
        machine: Arc<dyn StateMachine>,
    ) -> StorageResult<Option<Position>> {
        let reads = self.0.resources.transport.threads().read.of(tenant);
        let log = GroupLog::open(log, id, Durability::Synced, self.0.resources.tails.clone(), reads.clone())
            .await?;
        let applied = AppliedState::read(reads.run(move || machine.applied_state()).await?)?.applied;
        Ok(log.last().max(applied))
    }

    /// Starts a member, which runs until [`Group::stop`]. Its tasks live on the runtime of its id.
    pub async fn start(&self, options: GroupOptions) -> StorageResult<Arc<Group>> {
        let runtime = self.0.resources.transport.threads().runtime(options.id.get());
        runtime.spawn(Group::start(self.0.clone(), options)).await.map_err(io::Error::from)?
    }
}

async fn maintain(registry: Weak<Registry>) {
    let failures = Arc::new(Throttle::default());
    loop {
        sleep(timing::until_next(timing::MAINTENANCE_INTERVAL)).await;
        let Some(registry) = registry.upgrade() else { return };
        let groups = registry.groups.read();
        let share = registry.resources.limits.share(groups.len());
        for group in groups.values() {
            let group = group.clone();
            let failures = failures.clone();
            registry.resources.transport.threads().runtime(group.id().get()).spawn(async move {
                if let Err(error) = group.maintain(&share).await
                    && let Some(skipped) = failures.admit()
                {
                    warn!(replica = %group.id(), %error, skipped, "the redo log could not be trimmed");
                }
            });
        }
    }
}
