//! The cluster of one run, as its operator sees it.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tiergrid_api::{PartitionList, PartitionView, ReplicaRole};

use super::{Engine, Gluster, Host, Image, PEER_PORT};
use crate::http::{HttpClient, Request, Response, SPACE};
use crate::plan::Plan;
use crate::scenario::Storage;

/// How long the cluster may take to be whole again, which may include copying replicas.
pub const RECOVERY_TIMEOUT: Duration = Duration::from_secs(90);

/// Repeats `probe` until it gives something, fails, or runs out of time.
pub async fn wait_for<T>(
    what: &str,
    limit: Duration,
    mut probe: impl AsyncFnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(found) = probe().await? {
            return Ok(found);
        }
        ensure!(start.elapsed() < limit, "waited {limit:?} in vain for {what}");
        tokio::time::sleep(
            (start.elapsed() / 4).clamp(Duration::from_millis(10), Duration::from_millis(200)),
        )
        .await;
    }
}

pub struct Grid {
    /// Dropped before the hosts, since a container cannot end while its node waits for a file server.
    gluster: Option<Gluster>,
    pub hosts: Vec<Host>,
    pub http: HttpClient,
}

impl Grid {
    /// Starts the containers, without their nodes.
    pub async fn create(engine: &Engine, image: &Image, plan: &Plan) -> Result<Self> {
        fs::create_dir_all(plan.shared_dir())?;
        let gluster = match plan.scenario.storage {
            Storage::Gluster => Some(Gluster::start(engine, plan).await?),
            _ => None,
        };
        let create = |index| Host::create(engine, image, plan, index, gluster.as_ref());
        let mut hosts = try_join_all((0..plan.scenario.nodes).map(create)).await?;
        let join = hosts.iter().map(|host| format!("{}:{PEER_PORT}", host.ip)).collect::<Vec<_>>().join(",");
        try_join_all(hosts.iter_mut().map(|host| host.configure(plan, &join))).await?;
        Ok(Self { gluster, hosts, http: HttpClient::new()? })
    }

    pub async fn remove(self) -> Result<()> {
        drop(self.gluster);
        try_join_all(self.hosts.into_iter().map(Host::remove)).await.map(drop)
    }

    pub fn gluster(&self) -> Result<&Gluster> {
        self.gluster.as_ref().context("the scenario has no file server")
    }

    /// The host at an index, counting round.
    pub fn host(&self, index: usize) -> &Host {
        &self.hosts[index % self.hosts.len()]
    }

    /// Starts every node that is not running.
    pub async fn start_all(&self) -> Result<()> {
        try_join_all(self.hosts.iter().filter(|host| !host.is_started()).map(Host::start)).await.map(drop)
    }

    pub fn check_alive(&self) -> Result<()> {
        self.hosts.iter().try_for_each(Host::check_alive)
    }

    /// Makes an operator's call that is safe to repeat, on one running node after another until it has an answer.
    async fn ask(&self, hosts: &[Host], request: Request) -> Result<Response> {
        let request = request.timeout(Duration::from_secs(20));
        let mut last = None;
        let mut hosts = hosts.iter().filter(|host| host.is_started()).cycle();
        let answered = wait_for("an answer", RECOVERY_TIMEOUT, async || {
            self.check_alive()?;
            last = Some(self.http.send(&hosts.next().context("no node is running")?.url, &request).await);
            Ok(last.take_if(|response| response.outcome.is_final()))
        });
        answered.await.with_context(|| {
            format!("{request} ({})", last.map(|response| response.body).unwrap_or_default())
        })
    }

    /// The same, for a call that has to succeed.
    pub async fn admin_call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.admin_call_on(&self.hosts, request).await
    }

    /// The same, asking only some of the nodes.
    pub async fn admin_call_on<T: DeserializeOwned>(&self, hosts: &[Host], request: Request) -> Result<T> {
        let what = request.to_string();
        let response = self.ask(hosts, request).await?;
        ensure!(response.is_done(), "{what} gave {}", response.body);
        serde_json::from_value(response.body).with_context(|| format!("the reply to {what}"))
    }

    pub async fn partitions(&self) -> Result<Vec<PartitionView>> {
        Ok(self.admin_call::<PartitionList>(Request::get(format!("{SPACE}/partitions"))).await?.partitions)
    }

    /// Waits until every running node says that it is ready.
    pub async fn wait_ready(&self) -> Result<()> {
        for host in self.hosts.iter().filter(|host| host.is_started()) {
            wait_for(&format!("{} to be ready", host.name), RECOVERY_TIMEOUT, async || {
                self.check_alive()?;
                Ok(self.http.send(&host.url, &Request::get("/readyz")).await.is_done().then_some(()))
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
