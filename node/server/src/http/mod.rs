//! The HTTP API. Handlers check a request and shape its reply; the work is in [`crate::grid`].

mod acceptor;
mod audit;
mod backup;
mod batch;
mod body;
mod caller;
mod changes;
mod cluster;
mod console;
mod entries;
mod envelope;
mod events;
mod listener;
mod meter;
mod metrics;
mod openapi;
mod operation;
mod origin;
mod phases;
mod queries;
mod reply;
mod request;
mod route;
mod spaces;
mod transactions;
mod worker;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use self::listener::Server;
pub use self::operation::Operation;
use self::origin::OriginGuard;
use self::worker::Site;
use crate::config::{NodeConfig, Port, is_loopback};
use crate::grid::Grid;
use crate::security::Credentials;

/// Starts to serve on `socket`. It must be called on a runtime, which then accepts the connections.
pub fn serve(
    grid: Arc<Grid>,
    config: &NodeConfig,
    credentials: Arc<Credentials>,
    socket: TcpListener,
    workers: usize,
) -> io::Result<Server> {
    metrics::start(&grid);
    let only_local = is_loopback(socket.local_addr()?) && !config.security.asks_credentials(Port::Clients);
    let origins = OriginGuard::new(
        &grid.cluster.me().url,
        only_local.then_some(&config.listen),
        config.security.encrypts(Port::Clients),
    );
    let site = Site { grid, credentials, origins, client_timeout: config.client_timeout };
    listener::start(site, socket, workers, config.max_connections)
}
