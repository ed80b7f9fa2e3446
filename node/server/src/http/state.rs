//! The state that the HTTP threads and handlers share.

use std::sync::Arc;
use std::time::Duration;

use super::origin::OriginGuard;
use crate::config::NodeConfig;
use crate::grid::Grid;
use crate::metrics::Collector;
use crate::security::{Credentials, Port};

/// What all requests of a node share.
#[derive(Clone)]
pub struct HttpState {
    pub grid: Arc<Grid>,
    pub credentials: Arc<Credentials>,
    pub metrics: Arc<Collector>,
    pub origins: OriginGuard,
    /// How long a client may keep the node waiting.
    pub client_timeout: Duration,
}

impl HttpState {
    pub fn new(
        grid: Arc<Grid>,
        config: &NodeConfig,
        credentials: Arc<Credentials>,
        metrics: Arc<Collector>,
        listens_on_loopback: bool,
    ) -> Self {
        let only_local = listens_on_loopback && !config.security.requires_credentials(Port::Clients);
        let origins = OriginGuard::new(
            &grid.cluster.me().url,
            only_local.then_some(&config.listen),
            config.security.encrypts(Port::Clients),
        );
        Self { grid, credentials, metrics, origins, client_timeout: config.client_timeout }
    }
}
