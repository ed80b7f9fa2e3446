//! A node's process: gives a [`Node`] its threads, ports and files, and runs it until a signal or a fatal error.

mod data_dir;
mod exit;
mod monitor;
mod node;
mod refill;
mod sys;
mod threads;

use std::net::{SocketAddr, TcpListener};
use std::num::NonZeroUsize;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use anyhow::Context;
use tiergrid_cluster::replication::Native;
use tiergrid_store::Engine;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

pub use self::data_dir::DataDir;
pub use self::exit::Exit;
pub use self::node::{Environment, Node};
use crate::config::NodeConfig;
use crate::http;
pub use crate::http::Worker;
use crate::security::{Credentials, Port, SecurityConfig, is_loopback};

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
    let system = actix::System::new();
    match system.block_on(serve(config)) {
        Ok(()) => Ok(()),
        Err(Exit::Restart) => Err(restart()),
        Err(Exit::Hung) => sys::exit_immediately(1),
        Err(Exit::Failed(error)) => Err(error),
    }
}

/// Executes the program again in this process. Returns only on failure.
fn restart() -> anyhow::Error {
    let execute = |program| Command::new(program).args(std::env::args_os().skip(1)).exec();
    let failure = std::env::current_exe().map_or_else(|error| error, execute);
    anyhow::Error::new(failure).context("the node could not start itself again: start it")
}

/// Every replica keeps a few files open, and the usual soft limit of 1,024 is soon reached.
fn raise_file_limit() {
    if let Err(error) = sys::raise_open_file_limit(1 << 20) {
        warn!(%error, "the limit on open files could not be raised");
    }
}

async fn serve(config: NodeConfig) -> Result<(), Exit> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;
    let security = &config.security;
    let credentials = Arc::new(Credentials::load(security)?);
    actix::spawn(credentials.clone().reload_on_change(hangup));
    let scheme = if security.encrypts(Port::Clients) { "https" } else { "http" };
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let engine = Engine::with(config.memory.clone(), config.off_heap.clone())?;
    let data = DataDir::open(&config.data, &config.name, &Native::shared(), &engine)?;
    let listener = bind(&config.listen, Port::Clients, security)?;
    let peer_listener = bind(&config.peer_listen, Port::Peers, security)?;
    let address = listener.local_addr()?;
    let peer_address = peer_listener.local_addr()?;
    let (threads, arbiters) = threads::start(cores)?;
    let default_url = || format!("{scheme}://{}", default_advertised(&config.listen, address));
    let default_peer = || default_advertised(&config.peer_listen, peer_address);
    let environment = Environment {
        threads,
        arbiters,
        engine: engine.clone(),
        credentials,
        data,
        url: config.advertise.clone().unwrap_or_else(default_url),
        peer: config.peer_advertise.clone().unwrap_or_else(default_peer),
        local_peer: peer_address.to_string(),
        listens_on_loopback: is_loopback(address),
    };

    let node = Node::start(&config, environment, peer_listener).await?;
    monitor::start(engine, node.http.grid.clone())?;
    let http = http::serve(node.http.clone(), listener, cores, config.max_connections)?;
    let me = node.cluster().me();
    info!(node = %config.name, url = me.url, peer = me.peer, memory = %config.memory.size, "listening");
    let signalled = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    node.run(&config, signalled, http.stop()).await
}
