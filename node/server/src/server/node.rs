//! A node's parts, started and stopped in order. It knows nothing of the process around it, so the simulator runs it too.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::ArbiterHandle;
use tiergrid_api::{ClusterEvent, ClusterEventKind};
use tiergrid_cluster::coordinator::{Cluster, ClusterConfig, NodeFile, NodeInfo, StartError};
use tiergrid_cluster::replication::lineage::Lineage;
use tiergrid_cluster::replication::platform::Listener;
use tiergrid_cluster::replication::{Identity, ReplicationLimits, Replicator, Threads, Transport};
use tiergrid_cluster::version;
use tiergrid_store::Engine;
use tokio::time::timeout;
use tracing::{error, warn};

use super::{DataDir, Exit, refill};
use crate::config::NodeConfig;
use crate::grid::Grid;
use crate::host::Host;
use crate::http::{HttpState, Worker};
use crate::metrics::Collector;
use crate::security::Credentials;

/// A restart replays at most about this much log.
const UNFLUSHED_BYTES_MAX: u64 = 256 << 20;
/// How long a stopping node waits for its stores to flush and close. What they have not flushed is in the redo log.
const CLOSING_MAX: Duration = Duration::from_secs(20);

/// What a node is given by its process.
pub struct Environment {
    pub threads: Threads,
    /// One for each of the threads' runtimes.
    pub arbiters: Vec<ArbiterHandle>,
    pub engine: Arc<Engine>,
    pub credentials: Arc<Credentials>,
    pub data: DataDir,
    /// Where clients reach the node.
    pub url: String,
    /// Where peers reach it.
    pub peer: String,
    /// Where it reaches its own peer port.
    pub local_peer: String,
    /// Whether only this machine can reach its HTTP port.
    pub listens_on_loopback: bool,
}

/// A node whose replicas have started.
pub struct Node {
    data: DataDir,
    replicator: Replicator,
    pub(super) http: HttpState,
    /// Its file, if it belonged to a cluster when it started and that has not refused it.
    entered: Option<NodeFile>,
}

impl Node {
    /// Starts to answer peers on `listener`, and starts the replicas that the data directory has.
    pub async fn start(
        config: &NodeConfig,
        environment: Environment,
        listener: impl Listener,
    ) -> Result<Self, Exit> {
        let Environment {
            threads,
            arbiters,
            engine,
            credentials,
            mut data,
            url,
            peer,
            local_peer,
            listens_on_loopback,
        } = environment;
        let me = NodeInfo {
            id: data.node.id,
            name: config.name.clone(),
            url,
            peer,
            zone: config.zone.clone(),
            data: data.path.clone(),
        };
        let identity = Identity {
            node: me.id,
            name: me.name.clone(),
            address: me.peer.clone(),
            local_address: local_peer,
            cluster: data.node.cluster.map(Into::into).unwrap_or_default(),
            lineage: Lineage::begin(&data.path, me.id, data.log.clone())?,
        };
        let limits = ReplicationLimits {
            tail_bytes: engine.budget().redo_log / 2,
            unflushed_bytes: UNFLUSHED_BYTES_MAX.min(config.log_retention.0),
            retained_bytes: config.log_retention.0,
            snapshot_rate: config.move_rate,
        };
        let transport = Transport::start(identity, listener, threads, credentials.peers.subscribe())?;
        let replicator = Replicator::new(transport, limits);
        let cluster_config = ClusterConfig {
            node: me,
            join: config.join.clone(),
            replace_after: config.replace_after,
            moves_per_node: config.moves,
            version_max: config.cluster_version,
        };
        let cluster = Cluster::open(cluster_config, replicator.clone(), data.log.clone())?;
        cluster.check_not_duplicate().await?;
        if let Some(damage) = data.damage.take() {
            return Err(refill::after_damage(&cluster, &data.node, &damage).await);
        }
        // A node that its cluster has removed must not serve even one request from its old data.
        let entered = match data.node.cluster {
            None => None,
            Some(_) => match cluster.bootstrap(data.node.clone()).await {
                Err(StartError::Stale(refusal)) => {
                    return Err(refill::after_rollback(&cluster, &refusal).await);
                }
                entered => Some(entered?),
            },
        };
        let expiries = credentials.expiries.clone();
        let host = Host::start(
            config,
            cluster.clone(),
            replicator.clone(),
            data.log.clone(),
            engine.clone(),
            arbiters,
            expiries,
        )?;
        let grid = Grid::start(cluster, host, engine.budget().requests);
        let metrics = Collector::start(&grid);
        let http = HttpState::new(grid, config, credentials, metrics, listens_on_loopback);
        Ok(Self { data, replicator, http, entered })
    }

    /// Its view of the cluster.
    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.http.grid.cluster
    }

    /// Its Raft groups.
    pub fn replicator(&self) -> &Replicator {
        &self.replicator
    }

    /// Answers HTTP requests on the calling thread.
    pub fn http_worker(&self) -> Rc<Worker> {
        Rc::new(Worker::new(self.http.clone()))
    }

    /// Takes part in the cluster until `stop` ends or the cluster rejects the node, and then stops in order.
    /// `stop_http` is awaited once the primaries are handed over.
    pub async fn run(
        self,
        config: &NodeConfig,
        stop: impl Future,
        stop_http: impl Future,
    ) -> Result<(), Exit> {
        let cluster = self.cluster();
        let host = &self.http.grid.host;
        announce_start(cluster, config);
        let membership = run_membership(cluster.clone(), self.data.node.clone(), self.entered.clone());
        let failure = tokio::select! {
            error = cluster.transport().threads().runtime(0).spawn(membership) => Some(error.map_err(io::Error::from)?),
            _ = stop => None,
        };
        let why = failure.as_ref().map_or("it was told to".to_owned(), ToString::to_string);
        cluster.journal().record(ClusterEvent::new(ClusterEventKind::NodeStopping, why).on(&config.name));
        tokio::join!(host.retire(), cluster.retire());
        stop_http.await;
        let closed = async { tokio::join!(host.stop(), cluster.stop(), cluster.journal().close()) };
        if timeout(CLOSING_MAX, closed).await.is_err() {
            error!(waited = ?CLOSING_MAX, "a disk does not answer: the node ends without closing its files");
            // Its files stay open, so the directory must stay locked until the process is gone.
            std::mem::forget(self.data);
            return Err(Exit::Hung);
        }
        self.data.log.close();
        match failure {
            None => Ok(()),
            Some(StartError::Damaged(damage)) => {
                Err(refill::after_damage(cluster, &self.data.node, &damage).await)
            }
            Some(StartError::Stale(refusal)) => Err(refill::after_rollback(cluster, &refusal).await),
            Some(failure) => Err(failure.into()),
        }
    }
}

fn announce_start(cluster: &Cluster, config: &NodeConfig) {
    let version = cluster.metadata().version;
    if version > config.cluster_version {
        warn!(%version, "--cluster-version has no effect, since the cluster has risen above it: leave it out");
    }
    let detail = format!("it runs build {}", version::BUILD);
    cluster.journal().record(ClusterEvent::new(ClusterEventKind::NodeStarted, detail).on(&config.name));
}

async fn run_membership(cluster: Arc<Cluster>, file: NodeFile, entered: Option<NodeFile>) -> StartError {
    let entered = match entered {
        Some(file) => Ok(file),
        None => cluster.bootstrap(file).await,
    };
    match entered {
        Ok(file) => cluster.run(file).await,
        Err(error) => error,
    }
}
