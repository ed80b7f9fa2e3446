//! The nodes of one test, and the conditions on them that tests wait for.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::sync::{Arc, Weak};

use serde::de::DeserializeOwned;
use serde_json::Value;
use tempfile::TempDir;
use tiergrid_api::{ClusterView, NodeState, PartitionCount, PartitionList, PartitionView, ReplicaRole};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{Http, Node, eventually};

/// How many tests run nodes at once. More would starve each other into elections.
const TESTS_AT_ONCE: usize = 4;
const LOG_LINES_SHOWN: usize = 40;

/// A test's permit to run nodes. All its clusters share one, or two tests that each need two could deadlock.
async fn test_permit() -> Arc<SemaphorePermit<'static>> {
    static PERMITS: Semaphore = Semaphore::const_new(TESTS_AT_ONCE);
    thread_local!(static HELD: RefCell<Weak<SemaphorePermit<'static>>> = const { RefCell::new(Weak::new()) });
    if let Some(held) = HELD.with_borrow(Weak::upgrade) {
        return held;
    }
    let permit = Arc::new(PERMITS.acquire().await.unwrap());
    HELD.set(Arc::downgrade(&permit));
    permit
}

/// What every node of a cluster is started with. `{dir}` in a flag's value stands for [`Cluster::dir`].
#[derive(Clone, Default)]
#[must_use]
pub struct ClusterBuilder {
    flags: Vec<String>,
    env: BTreeMap<String, String>,
}

impl ClusterBuilder {
    pub fn flag(mut self, name: &str, value: impl ToString) -> Self {
        self.flags.extend([name.to_owned(), value.to_string()]);
        self
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env.insert(name.to_owned(), value.to_string());
        self
    }

    /// Lays out nodes `n1`, `n2` and so on that all list each other, and starts none.
    pub async fn prepare(self, count: usize) -> Cluster {
        let dir = tempfile::Builder::new().prefix("tiergrid-test-").tempdir().unwrap();
        let mut cluster = Cluster { _permit: test_permit().await, nodes: Vec::new(), dir, common: self };
        let peers: Vec<_> = (0..count).map(|_| cluster.prepare_node().peer).collect();
        for node in cluster.iter_mut() {
            node.join = if count > 1 { peers.clone() } else { Vec::new() };
        }
        cluster
    }

    /// Starts `count` nodes, and waits until all are ready.
    pub async fn start(self, count: usize) -> Cluster {
        let mut cluster = self.prepare(count).await;
        cluster.start_all().await;
        cluster
    }
}

/// A cluster. It dereferences to its nodes, so `cluster[0]` is `n1`. A node's panic fails the test.
pub struct Cluster {
    nodes: Vec<Node>,
    dir: TempDir,
    common: ClusterBuilder,
    _permit: Arc<SemaphorePermit<'static>>,
}

impl Cluster {
    pub fn builder() -> ClusterBuilder {
        ClusterBuilder::default()
    }

    /// Starts `count` nodes with default settings, and waits until all are ready.
    pub async fn start(count: usize) -> Self {
        Self::builder().start(count).await
    }

    /// The directory that holds the nodes' data and logs. A test may keep its own files there.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Lays out one more node, which lists the others, and does not start it.
    pub fn prepare_node(&mut self) -> &mut Node {
        let mut node = Node::new(format!("n{}", self.len() + 1), self.dir());
        let dir = self.dir().to_str().unwrap();
        node.flags = self.common.flags.iter().map(|flag| flag.replace("{dir}", dir)).collect();
        node.env = self.common.env.clone();
        node.join = self.iter().map(|other| other.peer).collect();
        self.nodes.push(node);
        self.nodes.last_mut().unwrap()
    }

    /// Joins one more node, and gives its index.
    pub async fn add_node(&mut self) -> usize {
        self.prepare_node().start().await;
        self.wait_all_up().await;
        self.len() - 1
    }

    /// Starts every node that is not running, and waits until all are ready.
    pub async fn start_all(&mut self) {
        self.iter_mut().filter(|node| !node.is_running()).for_each(Node::spawn);
        for node in self.iter_mut() {
            node.wait_ready().await;
        }
        self.wait_all_up().await;
    }

    /// `kill -9` of every running node.
    pub fn kill_all(&mut self) {
        self.iter_mut().filter(|node| node.is_running()).for_each(Node::kill);
    }

    pub fn index_of(&self, name: impl ToString) -> usize {
        let name = name.to_string();
        self.iter().position(|node| node.name == name).unwrap_or_else(|| panic!("there is no node {name}"))
    }

    /// The first running node. The calls below ask it, so they do not suit a test that has paused it.
    pub fn any(&self) -> &Node {
        self.iter().find(|node| node.is_running()).expect("no node is running")
    }

    /// Handles on all nodes, running or not.
    pub fn handles(&self) -> Vec<Http> {
        self.iter().map(Node::http).collect()
    }

    /// All nodes' URLs, with commas between them.
    pub fn urls(&self) -> String {
        self.iter().map(|node| node.url()).collect::<Vec<_>>().join(",")
    }

    /// Creates a space, and waits until it has [settled](Self::wait_settled).
    pub async fn create_space(&self, space: &str, settings: Value) {
        self.any().put(format!("/v1/spaces/{space}?timeout=50s"), settings).await.expect(201);
        self.wait_settled(space).await;
    }

    pub async fn view(&self) -> ClusterView {
        self.wait_for_view("the cluster is described", |_| true).await
    }

    pub async fn wait_for_view(&self, what: &str, holds: impl Fn(&ClusterView) -> bool) -> ClusterView {
        wait_for_json(self.any(), "/v1/cluster", what, holds).await
    }

    /// Waits until every running node knows a coordinator, and none of them counts another as down.
    pub async fn wait_all_up(&self) {
        let running = || self.iter().filter(|node| node.is_running());
        let all_up = |view: &ClusterView| {
            let up =
                |name: &str| view.nodes.iter().any(|n| n.name.as_str() == name && n.state != NodeState::Down);
            view.coordinator.is_some() && running().all(|node| up(&node.name))
        };
        for node in running() {
            wait_for_json(node, "/v1/cluster", "all nodes are up", all_up).await;
        }
    }

    pub async fn partitions(&self, space: &str) -> Vec<PartitionView> {
        self.wait_for_partitions(space, "the partitions are described", |_| true).await
    }

    pub async fn wait_for_partitions(
        &self,
        space: &str,
        what: &str,
        holds: impl Fn(&[PartitionView]) -> bool,
    ) -> Vec<PartitionView> {
        let path = format!("/v1/spaces/{space}/partitions");
        wait_for_json(self.any(), &path, what, |list: &PartitionList| holds(&list.partitions))
            .await
            .partitions
    }

    /// Waits until each partition has a primary, nothing moves, and no replica is joining or, on a running node, down.
    pub async fn wait_settled(&self, space: &str) -> Vec<PartitionView> {
        let settled = |partition: &PartitionView| {
            let as_expected = partition.replicas.iter().all(|replica| {
                let running = self[self.index_of(&replica.node)].is_running();
                replica.role != ReplicaRole::Joining && running == (replica.role != ReplicaRole::Down)
            });
            as_expected && partition.primary().is_some() && partition.moves.is_empty()
        };
        self.wait_for_partitions(space, "the space has settled", |all| all.iter().all(settled)).await
    }

    /// Waits until the running nodes' numbers of primaries differ by one at most.
    pub async fn wait_balanced(&self, space: &str) -> Vec<PartitionView> {
        self.wait_for_partitions(space, "the primaries are spread evenly", |all| {
            let led_by = |node: &Node| {
                all.iter().filter_map(PartitionView::primary).filter(|p| p.node.as_str() == node.name).count()
            };
            let counts: Vec<_> = self.iter().filter(|node| node.is_running()).map(led_by).collect();
            let spread = counts.iter().max().unwrap() - counts.iter().min().unwrap();
            counts.iter().sum::<usize>() == all.len() && spread <= 1
        })
        .await
    }

    /// The index of the node that is primary for an id or routing value, once the space has settled.
    pub async fn primary_of(&self, space: &str, id: &str) -> usize {
        let partitions = self.wait_settled(space).await;
        let partition = PartitionCount::try_from(partitions.len() as u64).unwrap().partition_of_text(id);
        self.index_of(&partitions[partition.index()].primary().unwrap().node)
    }

    /// Asserts that the replicas hold the same contents, once the space has settled.
    pub async fn verify(&self, space: &str) {
        self.wait_settled(space).await;
        let reply = self.any().post(format!("/v1/spaces/{space}/verify?timeout=50s"), "").await.ok();
        assert_eq!(reply["consistent"], true, "{reply}");
    }
}

async fn wait_for_json<T: DeserializeOwned>(
    node: &Http,
    path: &str,
    what: &str,
    holds: impl Fn(&T) -> bool,
) -> T {
    eventually(what, async || {
        let reply = node.get(path).await;
        reply.is_success().then(|| reply.parse()).filter(&holds).ok_or_else(|| reply.text().replace('"', ""))
    })
    .await
}

impl Deref for Cluster {
    type Target = [Node];

    fn deref(&self) -> &[Node] {
        &self.nodes
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut [Node] {
        &mut self.nodes
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill_all();
        let logs: Vec<_> = self.iter().map(Node::log).collect();
        let panic = logs.iter().find_map(|log| log.find("panicked at").map(|start| &log[start..]));
        if panic.is_none() && !std::thread::panicking() {
            return;
        }
        for (node, log) in self.iter().zip(&logs) {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("--- the end of {}'s log\n{tail}", node.name);
        }
        self.dir.disable_cleanup(true);
        eprintln!("--- logs and data are kept in {}", self.dir().display());
        if let Some(panic) = panic.filter(|_| !std::thread::panicking()) {
            panic!("a node {panic:.500}");
        }
    }
}
