//! The cluster under test, as clients and operators see it: nodes with addresses, however they are run.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tiergrid_api::{PartitionList, PartitionView, ReplicaRole};

use crate::http::{Reply, Request, Response, SPACE, Transport, TransportError};
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

/// All that the traffic knows of a node.
pub trait Node {
    fn name(&self) -> &str;

    /// Where its HTTP API is.
    fn url(&self) -> &str;

    /// Whether the harness means it to be running. It may still be paused or cut off.
    fn is_started(&self) -> bool;

    /// Fails if it has ended without being told to.
    fn check_alive(&self) -> Result<()>;

    /// Whether it can be expected to answer `/v1/cluster/health`, which an old build does not have.
    fn reports_health(&self) -> bool;

    /// The complete lines of its log from `offset` on. Moves `offset` past them.
    fn log_lines_from(&self, offset: &mut u64) -> Vec<String>;
}

pub struct Cluster<'a> {
    pub nodes: Vec<&'a dyn Node>,
    http: Box<dyn Transport>,
}

impl<'a> Cluster<'a> {
    pub fn new(nodes: impl IntoIterator<Item = &'a dyn Node>, transport: impl Transport + 'static) -> Self {
        Self { nodes: nodes.into_iter().collect(), http: Box::new(transport) }
    }

    /// The node at an index, which wraps around.
    pub fn node(&self, index: usize) -> &'a dyn Node {
        self.nodes[index % self.nodes.len()]
    }

    /// Sends a request to one node, once.
    pub async fn send(&self, node: usize, request: &Request) -> Response {
        self.http.send(self.nodes[node].url(), request).await
    }

    /// Sends a request whose reply is a stream, and so has no time limit.
    pub async fn stream(&self, node: usize, request: &Request) -> Result<Reply, TransportError> {
        self.http.open(self.nodes[node].url(), request).await
    }

    pub fn check_alive(&self) -> Result<()> {
        self.nodes.iter().try_for_each(|node| node.check_alive())
    }

    /// Makes an operator's request, which must be safe to repeat and must succeed. It is not part of the history.
    pub async fn admin_call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.admin_call_among(&self.nodes, request).await
    }

    /// Like [`Self::admin_call`], but asks only one node.
    pub async fn admin_call_on<T: DeserializeOwned>(&self, node: usize, request: Request) -> Result<T> {
        self.admin_call_among(&self.nodes[node..=node], request).await
    }

    /// Tries one running node after another until the outcome is final.
    async fn admin_call_among<T: DeserializeOwned>(
        &self,
        nodes: &[&dyn Node],
        request: Request,
    ) -> Result<T> {
        let request = request.timeout(Duration::from_secs(20));
        let mut last = None;
        let mut nodes = nodes.iter().filter(|node| node.is_started()).cycle();
        let answered = wait_for("an answer", RECOVERY_TIMEOUT, async || {
            self.check_alive()?;
            last = Some(self.http.send(nodes.next().context("no node is running")?.url(), &request).await);
            Ok(last.take_if(|response| response.outcome.is_final()))
        });
        let response = answered.await.with_context(|| {
            format!("{request} ({})", last.map(|response| response.body).unwrap_or_default())
        })?;
        ensure!(response.is_done(), "{request} gave {}", response.body);
        serde_json::from_value(response.body).with_context(|| format!("the reply to {request}"))
    }

    pub async fn partitions(&self) -> Result<Vec<PartitionView>> {
        Ok(self.admin_call::<PartitionList>(Request::get(format!("{SPACE}/partitions"))).await?.partitions)
    }

    /// Waits until every running node says that it is ready.
    pub async fn wait_ready(&self) -> Result<()> {
        for node in self.nodes.iter().filter(|node| node.is_started()) {
            wait_for(&format!("{} to be ready", node.name()), RECOVERY_TIMEOUT, async || {
                self.check_alive()?;
                Ok(self.http.send(node.url(), &Request::get("/readyz")).await.is_done().then_some(()))
            })
            .await?;
        }
        Ok(())
    }

    /// Waits until every partition has a primary and all its replicas, and nothing moves.
    pub async fn wait_fully_replicated(&self) -> Result<Vec<PartitionView>> {
        self.wait_ready().await?;
        let is_fully_replicated = |partition: &PartitionView| {
            let sound = |role| !matches!(role, ReplicaRole::Joining | ReplicaRole::Down);
            let all_sound =
                partition.replicas.iter().all(|replica| sound(replica.role) && replica.problem.is_none());
            all_sound && partition.primary().is_some() && partition.moves.is_empty()
        };
        let mut broken = None;
        let whole = wait_for("every replica to be back", RECOVERY_TIMEOUT, async || {
            let partitions = self.partitions().await?;
            broken = partitions.iter().find(|partition| !is_fully_replicated(partition)).cloned();
            Ok(broken.is_none().then_some(partitions))
        });
        whole.await.with_context(|| format!("last seen: {}", serde_json::json!(broken)))
    }

    /// Fails unless the replicas' contents are the same.
    pub async fn verify(&self) -> Result<()> {
        let reply: Value = self.admin_call(Request::post(format!("{SPACE}/verify"), Value::Null)).await?;
        if reply["consistent"] != true {
            bail!("the replicas differ: {}", reply["differences"]);
        }
        Ok(())
    }
}
