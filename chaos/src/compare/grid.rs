//! Tiergrid at its default settings, driven by `tiergrid bench`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tiergrid_api::{PartitionList, PartitionView, ReplicaRole, Span};

use crate::processes::{NODES, Servers, free_addresses, retry};
use crate::{Figures, Load, Options, System, WARM_UP};

pub const SPACE: &str = "/v1/spaces/bench";

pub struct Tiergrid {
    pub servers: Servers,
    pub urls: [String; NODES],
    pub http: reqwest::Client,
    binary: PathBuf,
}

pub fn node_name(node: usize) -> String {
    format!("n{}", node + 1)
}

impl System for Tiergrid {
    const NAME: &str = "Tiergrid";

    async fn start(options: &Options, dir: &Path) -> Result<Self> {
        let binary = options.binary.clone().unwrap_or(std::env::current_exe()?.with_file_name("tiergrid"));
        let (addresses, mut servers) = (free_addresses()?, Servers::default());
        let join = addresses.map(|[_, peer]| peer.to_string()).join(",");
        for (node, [http, peer]) in addresses.iter().enumerate() {
            let (name, mut command) = (node_name(node), Command::new(&binary));
            command
                .args(["node", "--name", &name, "--memory", "1g", "--join", &join, "--data"])
                .arg(dir.join(&name));
            command.args(["--listen", &http.to_string(), "--peer-listen", &peer.to_string()]);
            servers.spawn(command, &dir.join(format!("{name}.log")))?;
        }
        let http = crate::plain::client().timeout(Duration::from_secs(30)).build()?;
        let grid = Self { servers, urls: addresses.map(|[http, _]| format!("http://{http}")), http, binary };
        let create = || grid.http.put(format!("{}{SPACE}", grid.urls[0])).body(r#"{"backups":2}"#);
        retry("the space", async || Ok(create().send().await?.error_for_status()?)).await?;
        grid.wait_balanced().await?;
        grid.bench(options, Load::Reads, WARM_UP, "always").await?;
        Ok(grid)
    }

    fn servers(&self) -> &Servers {
        &self.servers
    }

    async fn drive(&self, options: &Options, load: Load, duration: Duration) -> Result<Figures> {
        self.bench(options, load, duration, "never").await
    }
}

impl Tiergrid {
    async fn bench(
        &self,
        options: &Options,
        load: Load,
        duration: Duration,
        preload: &str,
    ) -> Result<Figures> {
        let mut command = tokio::process::Command::new(&self.binary);
        command.args([
            "bench",
            "--json",
            "--warmup",
            "0s",
            "--preload",
            preload,
            "--url",
            &self.urls.join(","),
        ]);
        command.args(["--duration", &Span::from(duration).to_string(), "--keys", &options.keys.to_string()]);
        command.args([
            "--connections",
            &options.connections.to_string(),
            "--value-size",
            &options.value_size.to_string(),
        ]);
        command.args(match load {
            Load::Writes => &["--reads", "0"][..],
            Load::Reads => &["--reads", "100"],
            Load::QuorumReads => &["--reads", "100", "--consistency", "quorum"],
        });
        let output = command.kill_on_drop(true).output().await?;
        ensure!(
            output.status.success(),
            "tiergrid bench failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let figure =
            |name| report["total"][name].as_f64().with_context(|| format!("tiergrid bench gave no {name}"));
        Ok(Figures {
            per_second: figure("per_second")?,
            p50_ms: figure("p50_ms")?,
            p99_ms: figure("p99_ms")?,
        })
    }

    pub async fn partitions(&self) -> Result<Vec<PartitionView>> {
        let reply = self.http.get(format!("{}{SPACE}/partitions", self.urls[0])).send().await?;
        Ok(reply.error_for_status()?.json::<PartitionList>().await?.partitions)
    }

    /// Waits until every replica is up and every node has its share of primaries.
    pub async fn wait_balanced(&self) -> Result<Vec<PartitionView>> {
        retry("the primaries to spread", async || {
            let partitions = self.partitions().await?;
            let replicas = || partitions.iter().flat_map(|partition| &partition.replicas);
            let count = |role, node| {
                replicas().filter(|r| r.role == role && r.node.as_str() == node_name(node)).count()
            };
            let has_its_share = |node| {
                let (led, share) = (count(ReplicaRole::Primary, node), partitions.len() / NODES);
                (share..=share + 1).contains(&led)
                    && led + count(ReplicaRole::Backup, node) == partitions.len()
            };
            ensure!(
                (0..NODES).all(has_its_share) && partitions.iter().all(|p| p.primary().is_some()),
                "{partitions:?}"
            );
            Ok(partitions)
        })
        .await
    }
}
