//! Gets and puts beside etcd and Redis. Each round starts each system anew.

use anyhow::Result;
use tiergrid_api::Consistency;

use crate::Options;
use crate::load::{Mix, Spread};
use crate::report::{Report, Side};
use crate::systems::System;
use crate::systems::client::ThroughClient;
use crate::systems::etcd::Etcd;
use crate::systems::grid::{Shape, Tiergrid};
use crate::systems::redis::Redis;
use crate::work::Work;

async fn measure(
    (side, system): (Side, &impl System),
    works: &[(Work, Mix)],
    options: &Options,
    report: &mut Report,
) -> Result<()> {
    for &(work, mix) in works {
        report.add(work, side, system.measure(mix, options).await?);
    }
    Ok(())
}

pub async fn beside_etcd(options: &Options, report: &mut Report) -> Result<()> {
    let writes = Mix::writes(options);
    let reads = Mix::reads(options);
    let works = [
        (Work::Writes, writes),
        (Work::LoneWrites, Mix { connections: 1, ..writes }),
        (Work::Reads, reads),
        (Work::QuorumReads, Mix { consistency: Consistency::Quorum, ..reads }),
    ];
    for _ in 0..options.rounds {
        let grid = warm_grid(options, Shape::THREE, reads).await?;
        measure((Side::Tiergrid, &grid), &works, options, report).await?;
        drop(grid);
        measure((Side::Peer, &Etcd::start(options).await?), &works, options, report).await?;
    }
    Ok(())
}

pub async fn beside_redis(options: &Options, report: &mut Report) -> Result<()> {
    let writes = Mix::writes(options);
    let reads = Mix::reads(options);
    let plain = [(Work::HotReads, reads), (Work::PlainWrites, writes)];
    let ycsb = [(Work::YcsbA, 50), (Work::YcsbB, 95), (Work::YcsbC, 100)]
        .map(|(work, read_percent)| (work, Mix { read_percent, spread: Spread::Zipfian, ..reads }));
    for _ in 0..options.rounds {
        let grid = warm_grid(options, Shape::ONE, reads).await?;
        measure((Side::Tiergrid, &grid), &plain, options, report).await?;
        measure((Side::Tiergrid, &ThroughClient::connect(&grid).await?), &ycsb, options, report).await?;
        drop(grid);
        let redis = Redis::start(options, 0).await?;
        measure((Side::Peer, &redis), &[&plain[..], &ycsb].concat(), options, report).await?;
    }
    Ok(())
}

pub async fn batches(options: &Options, report: &mut Report) -> Result<()> {
    let works = [(Work::Batches, Mix { batch: 100, ..Mix::writes(options) })];
    for _ in 0..options.rounds {
        let grid = Tiergrid::start(options, Shape::THREE, Mix::writes(options)).await?;
        measure((Side::Tiergrid, &grid), &works, options, report).await?;
        drop(grid);
        measure((Side::Peer, &Redis::start(options, 2).await?), &works, options, report).await?;
    }
    Ok(())
}

/// A grid in which nearly every key has been read. What is written in bulk does not enter the cache.
pub async fn warm_grid(options: &Options, shape: Shape, mix: Mix) -> Result<Tiergrid> {
    const READS_A_KEY: u64 = 5;
    let mix = Mix { read_percent: 100, batch: 100, connections: 16, ..mix };
    let mut reads = 0;
    let grid = Tiergrid::start(options, shape, mix).await?;
    while reads < READS_A_KEY * u64::from(mix.keys) {
        reads += grid.drive(mix, std::time::Duration::from_secs(1)).await?.operations;
    }
    Ok(grid)
}
