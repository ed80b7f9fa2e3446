//! The whole grid as one node sees it: a request is split by partition, routed, and its replies are joined.
//!
//! [`Grid`] has a method for each operation of the API, in the file named for it. They share three parts:
//! [`resolved_type`] finds a key's partition, the [`router`] gets a call to a replica, and [`idempotency`] makes retries
//! safe. The [`request_budget`] is the backpressure on requests' memory.
//!
//! Invariant: a write that may have been applied never fails with an error that says it was not.

mod archive;
mod bulk;
mod entries;
mod events;
#[cfg(test)]
mod golden;
mod idempotency;
mod query;
mod request_budget;
mod resolved_type;
mod router;
mod transactions;
mod types;
mod verify;

use std::sync::Arc;
use std::time::Duration;

use tiergrid_api::{Consistency, Problem, RestoreName, SpaceName};
use tiergrid_cluster::coordinator::{Cluster, Space};
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub use self::entries::EntryWrite;
pub use self::events::{StreamPosition, Subscription};
pub use self::idempotency::{Idempotency, request_id};
pub use self::query::{Explained, ListedEntry, SweepKind};
use self::request_budget::RequestBudget;
pub use self::request_budget::Reservation;
pub use self::resolved_type::TypePath;
pub use self::router::Routed;
use self::router::Router;
pub use self::transactions::in_operation;
use crate::host::Host;

/// How many partitions one request works on at once.
const FAN_OUT: usize = 32;

pub struct Grid {
    pub cluster: Arc<Cluster>,
    pub host: Arc<Host>,
    pub requests: RequestBudget,
    router: Arc<Router>,
    /// Backpressure: each event stream holds a permit.
    subscriptions: Arc<Semaphore>,
}

/// How fresh a request's reads must be, and how long it waits for a primary or a quorum.
#[derive(Clone, Copy)]
pub struct RequestOptions {
    pub consistency: Consistency,
    pub timeout: Duration,
}

impl RequestOptions {
    /// The end of a wait that begins now. Each step of a long request gets its own.
    pub fn deadline(self) -> Instant {
        Instant::now() + self.timeout
    }
}

impl Grid {
    /// Starts to serve the calls that other nodes forward.
    pub fn start(cluster: Arc<Cluster>, host: Arc<Host>, request_bytes: usize) -> Arc<Self> {
        let grid = Arc::new(Self {
            router: Router::start(cluster.clone(), host.clone()),
            cluster,
            host,
            requests: RequestBudget::new(request_bytes),

            subscriptions: Arc::new(Semaphore::new(events::SUBSCRIPTIONS_MAX)),
        });
        let metadata = grid.cluster.watch();
        grid.cluster.add_check(move || metadata.borrow().unfinished_restores());
        let transport = grid.cluster.transport();
        transport.threads().runtime(0).spawn(types::resume_declarations(Arc::downgrade(&grid)));
        grid
    }

    /// A space whose entries clients may use.
    pub async fn space(&self, name: &SpaceName, deadline: Instant) -> Result<Arc<Space>, Problem> {
        self.space_for(name, None, deadline).await
    }

    /// A space whose entries `restore` may use, or, without a restore, clients. This node's metadata may be behind, so
    /// it asks the coordinator before it refuses.
    async fn space_for(
        &self,
        name: &SpaceName,
        restore: Option<&RestoreName>,
        deadline: Instant,
    ) -> Result<Arc<Space>, Problem> {
        let space = self.any_space(name, deadline).await?;
        if space.check_access(restore).is_ok() {
            return Ok(space);
        }
        let space = Box::pin(self.cluster.latest_metadata(deadline)).await?.space(name)?.clone();
        space.check_access(restore).map(|()| space)
    }

    /// A space, even one that is being restored. The coordinator is asked before a space is reported missing.
    pub async fn any_space(&self, name: &SpaceName, deadline: Instant) -> Result<Arc<Space>, Problem> {
        match self.cluster.space(name) {
            Some(space) => Ok(space),
            None => Box::pin(self.cluster.sync(deadline)).await?.space(name).cloned(),
        }
    }

    /// Does work on a request's body, off the HTTP thread if the body is large.
    pub async fn offload_if_large<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        const INLINE_BYTES_MAX: usize = 256 << 10;
        if bytes <= INLINE_BYTES_MAX { work() } else { self.host.node_context().scans.run(work).await }
    }
}
