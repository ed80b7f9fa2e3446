//! Collects this node's metrics on a thread that may block, and asks the other nodes for theirs.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tiergrid_api::{ClusterMetrics, ErrorCode, NodeMetrics, Problem, Sample, codec};
use tiergrid_cluster::coordinator::NodeInfo;
use tiergrid_cluster::replication::{ConnectionClass, Handler, Pool, Responder, Service};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::exposition::MetricSet;
use super::{health, process, replication, requests, storage};
use crate::grid::Grid;

/// How many collections may wait for the thread.
const WAITING_MAX: usize = 64;
/// How long another node gets to answer.
const PEER_TIMEOUT: Duration = Duration::from_millis(1500);
const PEERS_ASKED_AT_ONCE: usize = 64;

pub struct Collector {
    grid: Weak<Grid>,
    started: Instant,
    /// Collecting touches no data directory, but waits briefly for the stores' statistics.
    pool: Pool,
    permits: Arc<Semaphore>,
}

impl Collector {
    /// The collector also answers other nodes' requests, until it is dropped.
    pub fn start(grid: &Arc<Grid>) -> Arc<Self> {
        let collector = Arc::new(Self {
            grid: Arc::downgrade(grid),
            started: Instant::now(),
            pool: grid.cluster.transport().threads().platform().pool("metrics", 1),
            permits: Arc::new(Semaphore::new(WAITING_MAX)),
        });
        grid.cluster.transport().serve(Service::Metrics, &collector);
        collector
    }

    /// This node's metrics.
    pub async fn read(&self, time_limit: Duration) -> Result<MetricSet, Problem> {
        let stuck = || {
            Problem::new(
                ErrorCode::Unavailable,
                "the node cannot read its metrics now: retry, and check its disks",
            )
        };
        let permit = self.permits.clone().try_acquire_owned().map_err(|_| stuck())?;
        let grid = self.grid.upgrade().ok_or_else(stuck)?;
        let started = self.started;
        let reading = self.pool.run(move || {
            let _permit = permit;
            let mut set = MetricSet::default();
            process::collect(&mut set, &grid, started.elapsed());
            requests::collect(&mut set);
            replication::collect(&mut set, &grid);
            health::collect(&mut set, &grid);
            storage::collect(&mut set, grid.host.node_context());
            set
        });
        timeout(time_limit, reading).await.map_err(|_| stuck())
    }
}

/// The metrics in `names` from every node. `own` has this node's.
pub async fn gather(grid: &Grid, names: &[String], own: Vec<Sample>) -> ClusterMetrics {
    let metadata = grid.cluster.metadata();
    let me = grid.cluster.me();
    let ask = async |node: &NodeInfo| {
        let call = grid.cluster.transport().call(
            node.id,
            ConnectionClass::Data,
            Service::Metrics,
            &names,
            PEER_TIMEOUT,
        );
        let reply: Result<Vec<Sample>, String> = call.await.unwrap_or_else(|error| Err(error.to_string()));
        let problem = reply.as_ref().err().cloned();
        NodeMetrics { name: node.name.clone(), samples: reply.unwrap_or_default(), problem }
    };
    let others = metadata.nodes.values().filter(|node| node.id != me.id);
    let mut nodes: Vec<_> =
        stream::iter(others).map(ask).buffer_unordered(PEERS_ASKED_AT_ONCE).collect().await;
    nodes.push(NodeMetrics { name: me.name.clone(), samples: own, problem: None });
    nodes.sort_by(|a, b| a.name.cmp(&b.name));
    ClusterMetrics { nodes }
}

impl Handler for Collector {
    fn handle(self: Arc<Self>, request: Bytes, responder: Responder) {
        let Ok(names) = codec::decode::<Vec<String>>(&request) else { return };
        tokio::spawn(async move {
            let set = self.read(PEER_TIMEOUT).await;
            responder.reply(&set.map(|set| set.samples(&names)).map_err(|problem| problem.detail));
        });
    }
}
