//! Uniform reads of ten times a node's memory, beside reads that all hit the cache.
//!
//! A large machine has the node's files in its page cache. So the node is also run in a container whose memory
//! limit counts that cache, and leaves it half as much as the node's own budget.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use tiergrid_api::ByteSize;
use tiergrid_bench::tally::Figures;
use tiergrid_bench::workload::Mix;

use super::peers::warm_grid;
use crate::benchmark::Benchmark;
use crate::options::{Options, Part, Side};
use crate::processes::{Process, output_of, wait_until_idle};
use crate::report::Report;
use crate::systems::System;
use crate::systems::tiergrid::{ClusterSpec, Tiergrid};

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let keys = (10 * options.small_memory.0 / u64::from(options.value_size)).try_into()?;
    let cold = Mix { keys, ..options.reads() };
    let hot = options.reads();
    let load = async |build: &Options| {
        let spec = ClusterSpec { memory: options.small_memory, ..ClusterSpec::ONE };
        let grid = Tiergrid::start(build, spec, cold).await?;
        wait_until_idle(&grid.processes()).await?;
        anyhow::Ok(grid)
    };
    let mut small = load(options).await?;
    let (peer, peer_mix) = match options.of_build(Side::Peer) {
        Some(baseline) => (load(&baseline).await?, cold),
        None => (warm_grid(options, ClusterSpec::ONE, hot).await?, hot),
    };
    for side in options.turns() {
        let (grid, mix) = if side == Side::Tiergrid { (&small, cold) } else { (&peer, peer_mix) };
        report.add(Benchmark::ColdReads, side, grid.measure(mix, options).await?);
    }
    if !options.wants(Part::Container) {
        return Ok(());
    }
    if let Err(error) = output_of(docker(&["version"])).await {
        report.note("In a container", format!("Not measured, since Docker does not run: {error:#}"));
        return Ok(());
    }
    small.nodes[0].server.kill()?;
    let limit = ByteSize(options.small_memory.0 / 2 * 3);
    let container = ContainerNode::start(&small, limit, options).await?;
    let mut reads = 0;
    let mut bytes = 0;
    for _ in 0..options.rounds {
        report.add(Benchmark::ContainerReads, Side::Tiergrid, container.measure(cold, options).await?);
        let before = container.process.bytes_read()?;
        reads += container.drive(cold, Duration::from_secs(1)).await?.operations;
        bytes += container.process.bytes_read()? - before;
        report.add(Benchmark::ContainerReads, Side::Peer, peer.measure(hot, options).await?);
    }
    let kib = bytes as f64 / reads as f64 / 1024.0;
    let text = format!("With {keys} entries and a limit of {limit}, a get read {kib:.1} KiB from the disk.");
    report.note("In a container", text);
    Ok(())
}

fn docker(arguments: &[&str]) -> Command {
    let mut command = Command::new("docker");
    command.args(arguments);
    command
}

/// The name of an image and of its container. Dropping it removes both.
struct DockerName(String);

impl Drop for DockerName {
    fn drop(&mut self) {
        for kind in ["container", "image"] {
            // It may never have been made.
            let _ = docker(&[kind, "rm", "--force", &self.0]).output();
        }
    }
}

/// A stopped node's data, served from a container.
struct ContainerNode<'a> {
    grid: &'a Tiergrid,
    process: Process,
    _name: DockerName,
}

impl<'a> ContainerNode<'a> {
    async fn start(grid: &'a Tiergrid, limit: ByteSize, options: &Options) -> Result<Self> {
        let name = DockerName(format!("tiergrid-bench-{}", std::process::id()));
        let dir = grid.dir.path();
        let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/image/build"));
        build.arg(&name.0).env("TIERGRID_BINARY", options.binary()?);
        output_of(build).await?;
        // A cached page is charged to the cgroup that read it first, so the files are evicted from the page cache.
        let mut evict = Command::new("find");
        evict.arg(dir).args(["-type", "f", "-exec", "dd", "of={}", "oflag=nocache"]);
        evict.args(["conv=notrunc,fdatasync", "count=0", "status=none", ";"]);
        output_of(evict).await?;

        let mut run = docker(&["run", "--detach", "--rm", "--network", "host", "--name", &name.0]);
        run.args([format!("--memory={}", limit.0), format!("--memory-swap={}", limit.0)]);
        run.args([format!("--user={}", dir.metadata()?.uid()), format!("--volume={0}:{0}", dir.display())]);
        run.arg(&name.0).args(grid.nodes[0].server.command().get_args());
        output_of(run).await?;
        let pid = output_of(docker(&["container", "inspect", "--format", "{{.State.Pid}}", &name.0])).await?;
        grid.wait_balanced().await?;
        Ok(Self { grid, process: Process(pid.trim().parse()?), _name: name })
    }
}

impl System for ContainerNode<'_> {
    fn processes(&self) -> Vec<Process> {
        vec![self.process]
    }

    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures> {
        self.grid.drive(mix, duration).await
    }
}
