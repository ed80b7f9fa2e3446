//! The state that the HTTP threads and handlers share.

use std::sync::Arc;
use std::time::Duration;

use super::origin::OriginGuard;
use crate::grid::Grid;
use crate::metrics::Collector;
use crate::security::Credentials;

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
