//! Tiergrid at its default settings, driven by `tiergrid bench`.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::json;
use tempfile::TempDir;
use tiergrid_api::{ByteSize, PartitionList, PartitionView, ReplicaRole, Span};

use super::System;
use crate::Options;
use crate::load::{Figures, Mix, Spread};
use crate::processes::{Process, Servers, free_addresses, output_of, retry};

pub const SPACE: &str = "/v1/spaces/bench";

/// A cluster in which every node has a copy of every partition.
#[derive(Clone, Copy)]
pub struct ClusterSpec {
    pub nodes: usize,
    pub partitions: usize,
    /// It is stated because the default depends on the machine, and is meant for one node on it.
    pub memory: ByteSize,
}

impl ClusterSpec {
    pub const ONE: Self = Self { nodes: 1, partitions: 8, memory: ByteSize(1 << 30) };
    pub const THREE: Self = Self { nodes: 3, ..Self::ONE };
}

pub struct Tiergrid {
    pub servers: Servers,
    pub urls: Vec<String>,
    pub http: reqwest::Client,
    pub dir: TempDir,
    binary: PathBuf,
}

pub fn node_name(node: usize) -> String {
    format!("n{}", node + 1)
}

impl Tiergrid {
    pub async fn empty(options: &Options, spec: ClusterSpec) -> Result<Self> {
        let binary = options.binary()?;
        let dir = options.scratch()?;
        let addresses = free_addresses(spec.nodes)?;
        let mut servers = Servers::default();
        let join: Vec<_> = addresses.iter().map(|[_, peer]| peer.to_string()).collect();
        for (node, [http, peer]) in addresses.iter().enumerate() {
            let name = node_name(node);
            let mut command = Command::new(&binary);
            command.args(["node", "--name", &name, "--memory", &spec.memory.to_string(), "--data"]);
            command.arg(dir.path().join(&name));
            command.args(["--listen", &http.to_string(), "--peer-listen", &peer.to_string()]);
            if spec.nodes > 1 {
                command.args(["--join", &join.join(",")]);
            }
            servers.spawn(command, &dir.path().join(format!("{name}.log")))?;
        }
        let http = crate::http_client::builder().timeout(Duration::from_secs(120)).build()?;
        let urls = addresses.iter().map(|[http, _]| format!("http://{http}")).collect();
        let grid = Self { servers, urls, http, dir, binary };
        let settings = json!({ "partitions": spec.partitions, "backups": spec.nodes - 1 });
        let create = || grid.http.put(grid.url("")).json(&settings);
        retry("the space", async || Ok(create().send().await?.error_for_status()?)).await?;
        grid.wait_balanced().await?;
        Ok(grid)
    }

    /// Starts the nodes, and writes every key of the mix once.
    pub async fn start(options: &Options, spec: ClusterSpec, mix: Mix) -> Result<Self> {
        let grid = Self::empty(options, spec).await?;
        grid.bench(mix, Duration::from_millis(100), "always").await?;
        Ok(grid)
    }

    /// The URL of something in the space, at the first node.
    pub fn url(&self, path: &str) -> String {
        format!("{}{SPACE}{path}", self.urls[0])
    }

    async fn bench(&self, mix: Mix, duration: Duration, preload: &str) -> Result<Figures> {
        #[derive(Deserialize)]
        struct Report {
            total: Figures,
        }
        let distribution = if mix.spread == Spread::Zipfian { "zipfian" } else { "uniform" };
        let mut command = Command::new(&self.binary);
        command.args(["bench", "--json", "--warmup=0s"]).args([
            format!("--url={}", self.urls.join(",")),
            format!("--preload={preload}"),
            format!("--duration={}", Span::from(duration)),
            format!("--reads={}", mix.read_percent),
            format!("--distribution={distribution}"),
            format!("--consistency={}", mix.consistency.as_str()),
            format!("--batch={}", mix.batch),
            format!("--connections={}", mix.connections),
            format!("--keys={}", mix.keys),
            format!("--value-size={}", mix.value_size),
            // The same keys again would be found in the cache.
            format!("--seed={}", rand::random::<u32>()),
        ]);
        Ok(serde_json::from_str::<Report>(&output_of(command).await?)?.total)
    }

    /// Waits until every replica is up and every node has its share of primaries.
    pub async fn wait_balanced(&self) -> Result<Vec<PartitionView>> {
        retry("the primaries to spread", async || {
            let reply = self.http.get(self.url("/partitions")).send().await?.error_for_status()?;
            let partitions = reply.json::<PartitionList>().await?.partitions;
            let nodes = self.urls.len();
            let replicas = || partitions.iter().flat_map(|partition| &partition.replicas);
            let count = |role, node| {
                replicas().filter(|r| r.role == role && r.node.as_str() == node_name(node)).count()
            };
            let has_its_share = |node| {
                let led = count(ReplicaRole::Primary, node);
                let share = partitions.len() / nodes;
                (share..=share + 1).contains(&led)
                    && led + count(ReplicaRole::Backup, node) == partitions.len()
            };
            let is_balanced =
                (0..nodes).all(has_its_share) && partitions.iter().all(|p| p.primary().is_some());
            ensure!(is_balanced, "{partitions:?}");
            Ok(partitions)
        })
        .await
    }
}

impl System for Tiergrid {
    fn processes(&self) -> Vec<Process> {
        self.servers.processes()
    }

    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures> {
        self.bench(mix, duration, "never").await
    }
}
