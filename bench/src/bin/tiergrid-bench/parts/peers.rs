//! Gets and puts beside etcd and Redis. Each round starts each system anew.

use anyhow::Result;
use tiergrid_api::Consistency;
use tiergrid_bench::workload::{Distribution, Mix};

use crate::benchmark::Benchmark;
use crate::options::{Options, Side};
use crate::report::Report;
use crate::systems::System;
use crate::systems::client::ClientCrate;
use crate::systems::etcd::Etcd;
use crate::systems::redis::{Pipelined, Redis};
use crate::systems::tiergrid::{ClusterSpec, Tiergrid};

async fn measure(
    side: Side,
    system: &impl System,
    benchmarks: &[(Benchmark, Mix)],
    options: &Options,
    report: &mut Report,
) -> Result<()> {
    for &(benchmark, mix) in benchmarks {
        report.add(benchmark, side, system.measure(mix, options).await?);
    }
    Ok(())
}

pub async fn beside_etcd(options: &Options, report: &mut Report) -> Result<()> {
    let writes = options.writes();
    let reads = options.reads();
    let benchmarks = [
        (Benchmark::Writes, writes),
        (Benchmark::SingleClientWrites, Mix { connections: 1, ..writes }),
        (Benchmark::Reads, reads),
        (Benchmark::QuorumReads, Mix { consistency: Consistency::Quorum, ..reads }),
    ];
    for side in options.turns() {
        if let Some(build) = options.of_build(side) {
            let grid = warm_grid(&build, ClusterSpec::THREE, reads).await?;
            measure(side, &grid, &benchmarks, options, report).await?;
        } else {
            measure(side, &Etcd::start(options).await?, &benchmarks, options, report).await?;
        }
    }
    Ok(())
}

pub async fn beside_redis(options: &Options, report: &mut Report) -> Result<()> {
    let writes = options.writes();
    let reads = options.reads();
    let plain = [(Benchmark::HotReads, reads), (Benchmark::SingleNodeWrites, writes)];
    let ycsb = [(Benchmark::YcsbA, 50), (Benchmark::YcsbB, 95), (Benchmark::YcsbC, 100)].map(
        |(benchmark, read_percent)| {
            (benchmark, Mix { read_percent, distribution: Distribution::Zipfian, ..reads })
        },
    );
    for side in options.turns() {
        if let Some(build) = options.of_build(side) {
            let grid = warm_grid(&build, ClusterSpec::ONE, reads).await?;
            measure(side, &grid, &plain, options, report).await?;
            measure(side, &ClientCrate::connect(&grid).await?, &ycsb, options, report).await?;
        } else {
            let redis = Redis::start(options, 0).await?;
            measure(side, &redis, &plain, options, report).await?;
            measure(side, &Pipelined(&redis), &ycsb, options, report).await?;
        }
    }
    Ok(())
}

pub async fn batches(options: &Options, report: &mut Report) -> Result<()> {
    let benchmarks = [(Benchmark::Batches, Mix { batch: 100, ..options.writes() })];
    for side in options.turns() {
        if let Some(build) = options.of_build(side) {
            let grid = Tiergrid::start(&build, ClusterSpec::THREE, options.writes()).await?;
            measure(side, &grid, &benchmarks, options, report).await?;
        } else {
            measure(side, &Redis::start(options, 2).await?, &benchmarks, options, report).await?;
        }
    }
    Ok(())
}

/// A grid in which nearly every key has been read. What is written in bulk does not enter the cache.
pub async fn warm_grid(options: &Options, spec: ClusterSpec, mix: Mix) -> Result<Tiergrid> {
    const READS_PER_KEY: u64 = 5;
    let mix = Mix { read_percent: 100, batch: 100, connections: 16, ..mix };
    let mut reads = 0;
    let grid = Tiergrid::start(options, spec, mix).await?;
    while reads < READS_PER_KEY * u64::from(mix.keys) {
        reads += grid.drive(mix, std::time::Duration::from_secs(1)).await?.operations;
    }
    Ok(grid)
}
