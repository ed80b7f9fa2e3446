//! The HTTP API.
//!
//! [`server`] accepts connections and parses requests. For each, [`route`] finds the operation, [`origin`] and
//! [`caller`] decide whether it is allowed, and one of the [`handlers`] runs. A handler only validates the
//! [`request`] and builds the [`reply`]; the work is done in [`crate::grid`].

mod audit;
mod body;
mod caller;
mod handlers;
mod openapi;
mod origin;
mod reply;
mod request;
mod route;
mod server;
mod state;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use self::origin::OriginGuard;
use self::server::Server;
use self::state::HttpState;
use crate::config::NodeConfig;
use crate::grid::Grid;
use crate::metrics::Collector;
use crate::security::{Credentials, Port, is_loopback};

/// Starts serving on `socket`. Call it on a Tokio runtime, where the accept loop then runs.
pub fn serve(
    grid: Arc<Grid>,
    config: &NodeConfig,
    credentials: Arc<Credentials>,
    metrics: Arc<Collector>,
    socket: TcpListener,
    workers: usize,
) -> io::Result<Server> {
    let only_local =
        is_loopback(socket.local_addr()?) && !config.security.requires_credentials(Port::Clients);
    let origins = OriginGuard::new(
        &grid.cluster.me().url,
        only_local.then_some(&config.listen),
        config.security.encrypts(Port::Clients),
    );
    let state = HttpState { grid, credentials, metrics, origins, client_timeout: config.client_timeout };
    server::start(state, socket, workers, config.max_connections)
}
