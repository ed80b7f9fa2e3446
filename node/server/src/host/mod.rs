//! The replicas of this node. The host starts, stops and deletes them as the metadata says, and reports on them.
//!
//! Each change of the metadata gives every replica a desired state, which its own `Lifecycle` task carries out.
//!
//! Invariants:
//! - A replica has one slot and one task, so its files are never opened twice.
//! - A replica is not deleted on the word of metadata that is older than its registration.
//! - `slots` is locked before `running`, never after.

#[cfg(test)]
mod golden;
mod inspect;
mod lifecycle;
mod mapping_files;
mod own_log;
mod probes;
mod registry;
mod replica_dir;
mod roots;

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use actix::ArbiterHandle;
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use tiergrid_api::{ErrorCode, Problem, codec};
use tiergrid_cluster::coordinator::{Cluster, HostCall, Metadata, NodeReport, ReplicaState};
use tiergrid_cluster::replication::{Handler, RedoLog, Replicator, Responder, Service, Tenant, Threads};
use tiergrid_cluster::{ReplicaId, SpaceId};
use tiergrid_store::Engine;
use tokio::sync::watch;
use tokio::task::JoinHandle;

pub use self::inspect::{Holds, Inspected, inspect};
use self::lifecycle::Lifecycle;
use self::registry::{Registration, Registry};
pub use self::replica_dir::files_dir;
use self::roots::StorageRoots;
use crate::config::NodeConfig;
use crate::descriptors::Descriptors;
use crate::replica::{Assignment, DesiredState, NodeContext, Replica};
use crate::security::Expiries;

pub struct Host {
    cluster: Arc<Cluster>,
    replicator: Replicator,
    log: RedoLog,
    node_context: Arc<NodeContext>,
    roots: StorageRoots,
    descriptors: Arc<Descriptors>,
    registry: Registry,
    slots: Mutex<HashMap<ReplicaId, Slot>>,
    running: RwLock<HashMap<ReplicaId, Arc<Replica>>>,
    /// Whether the node has found its cluster. It stays set.
    established: AtomicBool,
    has_been_ready: AtomicBool,
    stopping: AtomicBool,
    pub expiries: Expiries,
}

/// The host's handle on one replica's [`Lifecycle`].
struct Slot {
    space: SpaceId,
    desired: watch::Sender<DesiredState>,
    /// Why it is not running, once that is known.
    down_state: Option<ReplicaState>,
    /// When it last stopped running, or was first told to run.
    down_since: Instant,
    /// Whether the node waits for it to be ready: it was here before this start, or replaces one that was.
    needed_for_readiness: bool,
    task: Option<JoinHandle<()>>,
}

impl Host {
    /// Starts the replicas that the node's copy of the metadata gives it, and follows that from then on.
    pub fn start(
        config: &NodeConfig,
        cluster: Arc<Cluster>,
        replicator: Replicator,
        log: RedoLog,
        engine: Arc<Engine>,
        arbiters: Vec<ArbiterHandle>,
        expiries: Expiries,
    ) -> io::Result<Arc<Self>> {
        let data = &cluster.me().data;
        let (registry, mut registered) = Registry::open(data)?;
        let host = Arc::new(Self {
            roots: StorageRoots::new(data, &config.storage_roots)?,
            descriptors: Descriptors::start(cluster.clone(), engine.clone()),
            node_context: Arc::new(NodeContext::new(config, engine, cluster.clone(), arbiters)),
            cluster,
            replicator,
            log,
            registry,
            slots: Mutex::default(),
            running: RwLock::default(),
            established: AtomicBool::new(false),
            has_been_ready: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            expiries,
        });
        host.cluster.transport().serve(Service::Host, &host);
        let checked = Arc::downgrade(&host);
        host.cluster.add_check(move || checked.upgrade().map(|host| host.findings()).unwrap_or_default());
        let mut changes = host.cluster.watch();
        let metadata = changes.borrow_and_update().clone();
        host.apply_metadata(&metadata, &mut registered);
        let follower = host.clone();
        host.threads().runtime(0).spawn(async move {
            while changes.changed().await.is_ok() {
                let metadata = changes.borrow_and_update().clone();
                follower.apply_metadata(&metadata, &mut registered);
            }
        });
        host.threads().runtime(0).spawn(mapping_files::keep(host.clone()));
        Ok(host)
    }

    fn threads(&self) -> &Threads {
        self.cluster.transport().threads()
    }

    /// What the replicas share.
    pub fn node_context(&self) -> &NodeContext {
        &self.node_context
    }

    /// The node's budget of file descriptors.
    pub fn descriptors(&self) -> &Arc<Descriptors> {
        &self.descriptors
    }

    /// A replica, if it is running here.
    pub fn replica(&self, id: ReplicaId) -> Option<Arc<Replica>> {
        self.running.read().get(&id).cloned()
    }

    /// Every replica that is running here.
    pub fn replicas(&self) -> Vec<Arc<Replica>> {
        self.running.read().values().cloned().collect()
    }

    /// Gives every replica its desired state. `registered` has the replicas from before this start that have no slot
    /// yet.
    fn apply_metadata(
        self: &Arc<Self>,
        metadata: &Metadata,
        registered: &mut HashMap<ReplicaId, Registration>,
    ) {
        let mut slots = self.slots.lock();
        if self.stopping.load(Ordering::Relaxed) {
            return;
        }
        let me = self.cluster.me().id;
        let mut desired = HashMap::new();
        let mut elsewhere = HashSet::new();
        for (space, partition, replica) in metadata.replicas() {
            if replica.node == me {
                desired.insert(
                    replica.id,
                    (space.id, DesiredState::Run(Assignment::new(metadata, space, partition, replica))),
                );
            } else if slots.contains_key(&replica.id) || registered.contains_key(&replica.id) {
                elsewhere.insert(replica.id);
            }
        }
        let known = registered.values().filter(|registration| registration.since <= metadata.revision);
        let known = known
            .map(|registration| (registration.id, registration.space))
            .chain(slots.iter().map(|(id, slot)| (*id, slot.space)));
        for (id, space) in known {
            desired.entry(id).or_insert((
                space,
                if elsewhere.contains(&id) { DesiredState::Release } else { DesiredState::Delete },
            ));
        }
        for (id, (space, wanted)) in desired {
            if let Some(slot) = slots.get(&id) {
                slot.desired.send_if_modified(|current| current.update(wanted));
                continue;
            }
            let registration = registered.remove(&id);
            let stands_in =
                matches!(&wanted, DesiredState::Run(assignment) if assignment.stands_in_for_local());
            let (desired, received) = watch::channel(wanted);
            let needed_for_readiness = registration.is_some() || stands_in;
            let task = self
                .threads()
                .runtime(id.get())
                .spawn(Lifecycle::new(self.clone(), id, space, received, registration).run_until_removed());
            slots.insert(
                id,
                Slot {
                    space,
                    desired,
                    down_state: None,
                    down_since: Instant::now(),
                    needed_for_readiness,
                    task: Some(task),
                },
            );
        }
    }

    fn set_down_state(&self, id: ReplicaId, state: Option<ReplicaState>) {
        if let Some(slot) = self.slots.lock().get_mut(&id) {
            slot.down_state = state;
        }
    }

    fn mark_stopped(&self, id: ReplicaId) {
        if let Some(slot) = self.slots.lock().get_mut(&id) {
            slot.down_since = Instant::now();
        }
        self.running.write().remove(&id);
    }

    /// Removes the slot of a replica that has ended, unless it is to run again. Says whether it did.
    fn remove_slot(&self, id: ReplicaId) -> bool {
        let mut slots = self.slots.lock();
        let over = slots.get(&id).is_none_or(|slot| !matches!(*slot.desired.borrow(), DesiredState::Run(_)));
        if over {
            slots.remove(&id);
        }
        over
    }

    fn report(&self, space: Option<SpaceId>) -> NodeReport {
        let slots = self.slots.lock();
        let wanted = slots.iter().filter(|(_, slot)| space.is_none_or(|space| space == slot.space));
        let states = wanted.filter_map(|(id, slot)| {
            Some((*id, self.replica(*id).map(|replica| replica.state()).or_else(|| slot.down_state.clone())?))
        });
        NodeReport { replicas: states.collect() }
    }

    /// Hands every primary over where that is possible. The replicas go on running as backups.
    pub async fn retire(&self) {
        {
            let _slots = self.slots.lock();
            self.stopping.store(true, Ordering::Relaxed);
        }
        join_all(self.replicas().iter().map(|replica| replica.retire())).await;
    }

    /// Stops every replica and flushes its store. Call [`Self::retire`] first.
    pub async fn stop(&self) {
        let stop = |slot: &mut Slot| {
            slot.desired.send_if_modified(|wanted| {
                matches!(wanted, DesiredState::Run(_) | DesiredState::Release)
                    && wanted.update(DesiredState::Stop)
            });
            slot.task.take()
        };
        let tasks: Vec<_> = self.slots.lock().values_mut().filter_map(stop).collect();
        join_all(tasks).await;
    }
}

impl Handler for Host {
    fn handle(self: Arc<Self>, request: Bytes, responder: Responder) {
        match codec::decode(&request) {
            Ok(HostCall::Report(space)) => responder.reply(&self.report(space)),
            Ok(HostCall::CheckPaths(check)) => {
                let pool = self.threads().files.of(Tenant::PathChecks);
                if pool.is_stalled() {
                    let detail = "earlier checks of directories do not end: check the node's mounts";
                    return responder.reply(&Err::<(), _>(Problem::new(ErrorCode::Unavailable, detail)));
                }
                tokio::spawn(pool.run(move || responder.reply(&self.roots.check(&check))));
            }
            Err(_) => {}
        }
    }
}
