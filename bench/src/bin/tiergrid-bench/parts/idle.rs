//! What a node with many replicas costs while nothing is asked of it.

use std::time::Duration;

use anyhow::Result;
use tiergrid_bench::workload::Mix;

use crate::options::Options;
use crate::processes::wait_until_idle;
use crate::report::{Report, markdown, median};
use crate::systems::System;
use crate::systems::tiergrid::{ClusterSpec, Tiergrid};

const REPLICAS: usize = 256;
/// Enough to give every replica some entries.
const KEYS: u32 = 10_000;

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let mut rows = Vec::new();
    let duration = Duration::from(options.duration);
    for spec in [ClusterSpec::ONE, ClusterSpec::THREE] {
        let spec = ClusterSpec { partitions: REPLICAS, ..spec };
        let mix = Mix { keys: KEYS, ..options.writes() };
        let grid = Tiergrid::start(options, spec, mix).await?;
        let nodes = grid.processes();
        let mut shares = Vec::new();
        for node in &nodes {
            wait_until_idle(&[*node]).await?;
        }
        let times = || nodes.iter().map(|node| node.own_cpu_time()).collect::<Result<Vec<_>>>();
        for _ in 0..options.rounds {
            let before = times()?;
            tokio::time::sleep(duration).await;
            let most = times()?.into_iter().zip(before).map(|(after, before)| after - before).max();
            shares.push(most.unwrap_or_default().div_duration_f64(duration) * 100.0);
        }
        let sizes = nodes.iter().map(|node| node.resident_mib()).collect::<Result<Vec<_>>>()?;
        let share = median(shares);
        let size = sizes.into_iter().fold(0.0, f64::max);
        rows.push([spec.nodes.to_string(), format!("{share:.1}%"), format!("{size:.0} MiB")]);
    }
    let text = format!("The busiest node, with {REPLICAS} replicas. The goal is under 5% and 200 MiB.");
    report.note("Idle", format!("{text}\n\n{}", markdown(["nodes", "of a core", "resident"], rows)));
    Ok(())
}
