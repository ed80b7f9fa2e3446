//! Routes a space's calls to the primaries of their partitions.
//!
//! The partition map is only a hint, since any node answers any call. It is refreshed in the background when a call
//! fails or is forwarded, and when it has grown old. Only the first call on a space waits for it.

mod batching;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tiergrid_api::{
    EntryId, IdempotencyKey, NodeName, PartitionCount, PartitionId, PartitionList, RoutingValue, SpaceName,
    TypeName,
};
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use self::batching::Batchers;
use super::attempt::AttemptBudget;
use super::transport::PROBE_TIMEOUT;
use super::{AttemptError, Endpoint, HttpCall, HttpReply, Nodes, Retry};
use crate::Result;

/// The shortest and longest pause between refreshes. It doubles while they bring nothing new.
const REFRESH_GAP: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));
const MAP_AGE_MAX: Duration = Duration::from_secs(10);
/// How long the first call on a space waits for the map before it goes without.
const FIRST_MAP_WAIT: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(crate) struct Routes {
    /// `/v1/spaces/{space}`.
    pub path: String,
    pub nodes: Arc<Nodes>,
    batchers: Batchers,
    state: RwLock<MapState>,
    first_map: OnceCell<()>,
    refreshing: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Debug)]
struct MapState {
    map: Option<PartitionMap>,
    refreshed: Instant,
    gap: Duration,
}

#[derive(Debug, PartialEq)]
struct PartitionMap {
    count: PartitionCount,
    primaries: Vec<Option<NodeName>>,
}

impl Routes {
    pub fn new(nodes: Arc<Nodes>, space: &SpaceName) -> Self {
        Self {
            path: format!("/v1/spaces/{space}"),
            nodes,
            batchers: Batchers::default(),
            state: RwLock::new(MapState { map: None, refreshed: Instant::now(), gap: Duration::ZERO }),
            first_map: OnceCell::new(),
            refreshing: Arc::default(),
        }
    }

    pub fn type_path(&self, name: &TypeName) -> String {
        format!("{}/types/{name}", self.path)
    }

    /// The partition of an id or routing value, if the map is known.
    pub async fn partition_of(self: &Arc<Self>, text: &str) -> Option<PartitionId> {
        let first_map = || async {
            if let Some(refresh) = self.refresh_soon() {
                let _ = timeout(FIRST_MAP_WAIT, refresh).await;
            }
        };
        self.first_map.get_or_init(first_map).await;
        let (partition, old) = {
            let state = self.state.read();
            (
                state.map.as_ref().map(|map| map.count.partition_of_text(text)),
                state.refreshed.elapsed() > MAP_AGE_MAX,
            )
        };
        if old || partition.is_none() {
            self.refresh_soon();
        }
        partition
    }

    pub async fn partition_of_entry(
        self: &Arc<Self>,
        id: &EntryId,
        routing: Option<&RoutingValue>,
    ) -> Option<PartitionId> {
        self.partition_of(routing.map_or(id.as_str(), RoutingValue::as_str)).await
    }

    /// A fresh idempotency key whose home is `partition`, which saves a write there a second Raft round.
    pub fn fresh_key(partition: Option<PartitionId>) -> IdempotencyKey {
        IdempotencyKey::at_home(partition.unwrap_or_else(|| PartitionId(rand::random())), rand::random())
    }

    /// The partition's primary if it can be reached and has not just `failed`, otherwise another node.
    pub fn endpoint(&self, partition: Option<PartitionId>, failed: Option<&Arc<Endpoint>>) -> Arc<Endpoint> {
        let primary = || {
            let state = self.state.read();
            self.nodes.named(state.map.as_ref()?.primaries.get(partition?.index())?.as_ref()?)
        };
        primary()
            .filter(|primary| failed.is_none_or(|failed| !Arc::ptr_eq(primary, failed)))
            .unwrap_or_else(|| self.nodes.any(failed))
    }

    /// Makes a call, at the primary of `partition` if that is given.
    pub async fn send(
        self: &Arc<Self>,
        call: &HttpCall,
        partition: Option<PartitionId>,
        limit: Duration,
    ) -> Result<HttpReply> {
        let attempt =
            |endpoint: Arc<Endpoint>, budget| async move { self.attempt(&endpoint, call, budget).await };
        self.with_retries(partition, Retry::new(call, limit), attempt).await
    }

    /// Repeats `attempt` until it succeeds or `retry` gives up.
    pub async fn with_retries<T, F: Future<Output = Result<T, AttemptError>>>(
        self: &Arc<Self>,
        partition: Option<PartitionId>,
        mut retry: Retry,
        attempt: impl Fn(Arc<Endpoint>, AttemptBudget) -> F,
    ) -> Result<T> {
        let mut failed = None;
        loop {
            let endpoint = self.endpoint(partition, failed.as_ref());
            match attempt(endpoint.clone(), retry.budget()).await {
                Ok(outcome) => return Ok(outcome),
                Err(failure) => retry.after(failure).await?,
            }
            self.refresh_soon();
            failed = Some(endpoint);
        }
    }

    async fn attempt(
        self: &Arc<Self>,
        endpoint: &Endpoint,
        call: &HttpCall,
        budget: AttemptBudget,
    ) -> Result<HttpReply, AttemptError> {
        let reply = endpoint.attempt(call, budget).await?;
        // Behind a load balancer most calls are forwarded, and no map would help.
        if reply.forwarded && self.nodes.any_direct() {
            self.refresh_soon();
        }
        Ok(reply)
    }

    /// Discards the partition map, as after the space was created or dropped.
    pub fn invalidate_map(&self) {
        let mut state = self.state.write();
        (state.map, state.gap) = (None, Duration::ZERO);
    }

    fn refresh_soon(self: &Arc<Self>) -> Option<tokio::task::JoinHandle<()>> {
        let refreshing = self.refreshing.clone().try_lock_owned().ok()?;
        let due = {
            let state = self.state.read();
            state.refreshed.elapsed() >= state.gap
        };
        let routes = self.clone();
        due.then(|| {
            tokio::spawn(async move {
                routes.nodes.discover_soon();
                let map = routes.fetch().await;
                let mut state = routes.state.write();
                state.refreshed = Instant::now();
                state.gap = (state.gap * 2).clamp(REFRESH_GAP.0, REFRESH_GAP.1);
                if map.is_some() && map != state.map {
                    (state.map, state.gap) = (map, REFRESH_GAP.0);
                }
                drop(refreshing);
            })
        })
    }

    async fn fetch(&self) -> Option<PartitionMap> {
        let call = HttpCall::get(format!("{}/partitions", self.path));
        let reply = self.nodes.any(None).attempt(&call, AttemptBudget::of(2 * PROBE_TIMEOUT)).await.ok()?;
        let PartitionList { partitions } = reply.json().ok()?;
        Some(PartitionMap {
            count: PartitionCount::try_from(partitions.len() as u64).ok()?,
            primaries: partitions.iter().map(|partition| Some(partition.primary()?.node.clone())).collect(),
        })
    }
}
