//! Tiergrid at its default settings, driven by the generator of `tiergrid bench`.
//!
//! The generator is the one in this program, so it is the same whichever node `--binary` names.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::json;
use tempfile::TempDir;
use tiergrid_api::{ByteSize, PartitionList, PartitionView, ReplicaRole};
use tiergrid_bench::dataset::Dataset;
use tiergrid_bench::driver::{self, RunOptions};
use tiergrid_bench::tally::Figures;
use tiergrid_bench::workload::Mix;
use tiergrid_client::Client;

use super::System;
use crate::load::fresh_workload;
use crate::node::{Node, REQUEST_TIMEOUT};
use crate::options::Options;
use crate::processes::{Process, free_addresses, retry};

pub const SPACE: &str = "/v1/spaces/bench";

/// A cluster in which every node has a copy of every partition.
#[derive(Clone, Copy)]
pub struct ClusterSpec {
    pub nodes: usize,
    pub partitions: usize,
    /// Each node's budget. The default would depend on the machine, and assumes that a node has it to itself.
    pub memory: ByteSize,
}

impl ClusterSpec {
    pub const ONE: Self = Self { nodes: 1, partitions: 8, memory: ByteSize(1 << 30) };
    pub const THREE: Self = Self { nodes: 3, ..Self::ONE };
}

pub struct Tiergrid {
    pub nodes: Vec<Node>,
    pub urls: Vec<String>,
    /// Unlike a node's own client, this one reuses its connections.
    pub http: reqwest::Client,
    pub dir: TempDir,
}

pub fn node_name(node: usize) -> String {
    format!("n{}", node + 1)
}

impl Tiergrid {
    /// Starts the nodes, and creates the space.
    pub async fn empty(options: &Options, spec: ClusterSpec) -> Result<Self> {
        let dir = options.scratch()?;
        let addresses = free_addresses(spec.nodes)?;
        let memory = spec.memory.to_string();
        let peers = addresses.iter().map(|at| at.peer.to_string()).collect::<Vec<_>>().join(",");
        let mut flags = vec!["--memory", &memory];
        if spec.nodes > 1 {
            flags.extend(["--join", &peers]);
        }
        let spawn = |(node, at)| Node::spawn(options, dir.path(), &node_name(node), at, &flags);
        let nodes = addresses.into_iter().enumerate().map(spawn).collect::<Result<Vec<_>>>()?;
        let http = crate::http_client::builder().timeout(REQUEST_TIMEOUT).build()?;
        let urls = nodes.iter().map(|node| node.api.url.clone()).collect();
        let grid = Self { nodes, urls, http, dir };
        let settings = json!({ "partitions": spec.partitions, "backups": spec.nodes - 1 });
        let create = || grid.http.put(grid.url("")).json(&settings);
        retry("the space", async || Ok(create().send().await?.error_for_status()?)).await?;
        grid.wait_balanced().await?;
        Ok(grid)
    }

    /// Starts the nodes, and writes every key of the mix once.
    pub async fn start(options: &Options, spec: ClusterSpec, mix: Mix) -> Result<Self> {
        let grid = Self::empty(options, spec).await?;
        grid.dataset().await?.preload(&fresh_workload(mix), &|_| {}).await?;
        grid.drive(mix, Duration::from_millis(100)).await?;
        Ok(grid)
    }

    /// The URL of something in the space, at the first node.
    pub fn url(&self, path: &str) -> String {
        format!("{}{SPACE}{path}", self.urls[0])
    }

    async fn dataset(&self) -> Result<Dataset> {
        Ok(Dataset::open(Client::connect(&self.urls).await?, &"bench".parse()?, &"bench".parse()?).await?)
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
        self.nodes.iter().map(|node| node.server.process()).collect()
    }

    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures> {
        let routes = self.dataset().await?.routes().await?;
        let options = RunOptions { warmup: Duration::ZERO, duration, threads: 1 };
        // Not `spawn_blocking`, for which the runtime would wait after an interrupt.
        let (sender, receiver) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || drop(sender.send(driver::run(&routes, &fresh_workload(mix), options))));
        let report = receiver.await??;
        if let Some(first) = report.first_fault {
            bail!(
                "there were {} errors and {} wrong answers; the first was: {first}",
                report.errors,
                report.wrong
            );
        }
        Ok(report.total)
    }
}
