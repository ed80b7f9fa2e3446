//! A node's process: starts its parts, runs until a signal or a fatal error, and stops them in order.

mod data_dir;
mod monitor;
mod refill;
mod sys;
mod threads;

use std::net::{SocketAddr, TcpListener};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tiergrid_api::{ClusterEvent, ClusterEventKind};
use tiergrid_cluster::coordinator::{Cluster, ClusterConfig, NodeFile, NodeInfo, StartError};
use tiergrid_cluster::replication::lineage::Lineage;
use tiergrid_cluster::replication::{Identity, ReplicationLimits, Replicator, Transport};
use tiergrid_cluster::version;
use tiergrid_store::Engine;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tracing::{error, info, warn};

use self::data_dir::DataDir;
use crate::config::NodeConfig;
use crate::grid::Grid;
use crate::host::Host;
use crate::http;
use crate::metrics::Collector;
use crate::security::{Credentials, Port, SecurityConfig, is_loopback};

/// A restart replays at most about this much log.
const UNFLUSHED_BYTES_MAX: u64 = 256 << 20;
/// How long a stopping node waits for its stores to flush and close. What they have not flushed is in the redo log.
const CLOSING_MAX: Duration = Duration::from_secs(20);

fn bind(address: &str, port: Port, security: &SecurityConfig) -> anyhow::Result<TcpListener> {
    let flag = port.flag();
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}: free the port, or choose another {flag}"))?;
    let bound = listener.local_addr()?;
    security.check_exposure(port, bound)?;
    match (is_loopback(bound), security.requires_credentials(port), security.encrypts(port)) {
        (false, false, _) => {
            warn!(flag, address, "anyone who reaches this port can read and change all data")
        }
        (false, true, false) => warn!(flag, address, "this port has no TLS, so the network must be trusted"),
        _ => {}
    }
    Ok(listener)
}

/// The address to advertise for a listener, if none is configured.
fn default_advertised(asked: &str, bound: SocketAddr) -> String {
    let host = match asked.rsplit_once(':') {
        Some((host, _)) if !bound.ip().is_unspecified() => host.to_owned(),
        _ => std::fs::read_to_string("/proc/sys/kernel/hostname")
            .map_or("localhost".into(), |name| name.trim().to_owned()),
    };
    format!("{host}:{}", bound.port())
}

/// Runs a node until it gets SIGTERM or SIGINT, or the cluster rejects it.
pub fn run(config: NodeConfig) -> anyhow::Result<()> {
    threads::abort_on_grid_panic();
    raise_file_limit();
    sys::prefer_batch_scheduling();
    sys::tune_allocator();
    monitor::lock_memory(&config.memory)?;
    threads::pin_workers(config.thread_affinity.clone())?;
    actix::System::new().block_on(serve(config))
}

/// Every replica keeps a few files open, and the usual soft limit of 1,024 is soon reached.
fn raise_file_limit() {
    if let Err(error) = sys::raise_open_file_limit(1 << 20) {
        warn!(%error, "the limit on open files could not be raised");
    }
}

async fn serve(config: NodeConfig) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;
    let security = &config.security;
    let credentials = Arc::new(Credentials::load(security)?);
    actix::spawn(credentials.clone().reload_on_change(hangup));
    let scheme = if security.encrypts(Port::Clients) { "https" } else { "http" };
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let engine = Engine::with(config.memory.clone(), config.off_heap.clone())?;
    let log_memory = engine.budget().redo_log;
    let mut data = DataDir::open(&config.data, &config.name, log_memory / 2)?;
    engine.disks().set_data_dir(&data.path)?;
    let listener = bind(&config.listen, Port::Clients, security)?;
    let peer_listener = bind(&config.peer_listen, Port::Peers, security)?;
    let address = listener.local_addr()?;
    let peer_address = peer_listener.local_addr()?;
    let me = NodeInfo {
        id: data.node.id,
        name: config.name.clone(),
        url: config
            .advertise
            .clone()
            .unwrap_or_else(|| format!("{scheme}://{}", default_advertised(&config.listen, address))),
        peer: config
            .peer_advertise
            .clone()
            .unwrap_or_else(|| default_advertised(&config.peer_listen, peer_address)),
        zone: config.zone.clone(),
        data: data.path.clone(),
    };

    let (threads, arbiters) = threads::start(cores)?;
    let identity = Identity {
        node: me.id,
        name: me.name.clone(),
        address: me.peer.clone(),
        local_address: peer_address.to_string(),
        cluster: data.node.cluster.map(Into::into).unwrap_or_default(),
        lineage: Lineage::begin(&data.path, me.id, data.log.clone())?,
    };
    let limits = ReplicationLimits {
        tail_bytes: log_memory / 2,
        unflushed_bytes: UNFLUSHED_BYTES_MAX.min(config.log_retention.0),
        retained_bytes: config.log_retention.0,
        snapshot_rate: config.move_rate,
    };
    let transport =
        Transport::start(identity, peer_listener, threads.clone(), credentials.peers.subscribe())?;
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
        return Err(refill::after_damage(&cluster, &damage).await);
    }
    // A node that its cluster has removed must not serve even one request from its old data.
    let entered = match data.node.cluster {
        None => None,
        Some(_) => match cluster.bootstrap(data.node.clone()).await {
            Err(StartError::Stale(refusal)) => return Err(refill::after_rollback(&cluster, &refusal).await),
            entered => Some(entered?),
        },
    };
    let expiries = credentials.expiries.clone();
    let host = Host::start(
        &config,
        cluster.clone(),
        replicator,
        data.log.clone(),
        engine.clone(),
        arbiters,
        expiries,
    )?;
    let grid = Grid::start(cluster.clone(), host.clone(), engine.budget().requests);
    monitor::start(engine, grid.clone())?;
    let metrics = Collector::start(&grid);
    let http = http::serve(grid, &config, credentials, metrics.clone(), listener, cores)?;
    info!(node = %config.name, url = cluster.me().url, peer = cluster.me().peer, memory = %config.memory.size, "listening");
    announce_start(&cluster, &config);

    let membership = threads.runtime(0).spawn(run_membership(cluster.clone(), data.node.clone(), entered));
    let failure = tokio::select! {
        error = membership => Some(error?),
        _ = terminate.recv() => None,
        _ = interrupt.recv() => None,
    };
    let why = failure.as_ref().map_or("it was told to".to_owned(), ToString::to_string);
    cluster.journal().record(ClusterEvent::new(ClusterEventKind::NodeStopping, why).on(&config.name));
    tokio::join!(host.retire(), cluster.retire());
    http.stop().await;
    let closed = async { tokio::join!(host.stop(), cluster.stop(), cluster.journal().close()) };
    if timeout(CLOSING_MAX, closed).await.is_err() {
        error!(waited = ?CLOSING_MAX, "a disk does not answer: the node ends without closing its files");
        sys::exit_immediately(1);
    }
    data.log.close();
    match failure {
        None => Ok(()),
        Some(StartError::Damaged(damage)) => Err(refill::after_damage(&cluster, &damage).await),
        Some(StartError::Stale(refusal)) => Err(refill::after_rollback(&cluster, &refusal).await),
        Some(failure) => Err(failure.into()),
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
