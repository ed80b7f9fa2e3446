//! Faults of the links between nodes. Clients still reach every node, as they would from within its site.

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use super::{Nemesis, disk, write_filler};
use crate::history::Fault;
use crate::plan::Step;
use crate::testbed::{Control, Host, PEER_PORT, Testbed};

const LOSS_PERCENT: u8 = 20;
const DELAY_MILLIS: i64 = 150;
const NARROW_DELAY_MILLIS: i64 = 20;
const NARROW_BYTES_A_SECOND: i64 = 1 << 20;
const NARROW_FILLER_BYTES: usize = 12 << 20;
/// A second one may be needed if the primary changes. More suggests that the replica never catches up.
const CHECKPOINTS_MAX: u64 = 2;

/// Whether `fault` cuts the link between two nodes. They are numbered from the target, which is 0.
fn is_cut(fault: Fault, nodes: usize, a: usize, b: usize) -> bool {
    let minority = (nodes - 1) / 2;
    let side = |node: usize| match fault {
        Fault::Minority => usize::from(node < minority),
        Fault::Majority => usize::from(node < nodes - minority),
        Fault::Bridge => node % 2,
        _ => node / minority,
    };
    side(a) != side(b) && !(fault == Fault::Bridge && (a == 0 || b == 0))
}

pub async fn partition(testbed: &Testbed, step: &Step) -> Result<String> {
    partition_during(testbed, step.fault, step.target, wait_out(step)).await.map(|((), evidence)| evidence)
}

/// Keeps the links cut for as long as `meanwhile` takes.
pub async fn partition_during<T>(
    testbed: &Testbed,
    shape: Fault,
    target: usize,
    meanwhile: impl Future<Output = Result<T>>,
) -> Result<(T, String)> {
    let nodes = testbed.hosts.len();
    let rule = |a| {
        let blocked = (0..nodes).filter(|b| is_cut(shape, nodes, a, *b)).map(|b| testbed.host(target + b));
        Some((testbed.host(target + a), from_any_of(blocked)?))
    };
    drop_packets_during(&(0..nodes).filter_map(rule).collect::<Vec<_>>(), meanwhile).await
}

/// Dropping all packets in one direction would stop TCP in both, so this drops the connections made in one.
pub async fn one_way(testbed: &Testbed, step: &Step) -> Result<String> {
    drop_packets(&[(testbed.host(step.target), format!("tcp dport {PEER_PORT} iifname != lo"))], step).await
}

pub async fn lose_packets(testbed: &Testbed, step: &Step) -> Result<String> {
    let peers = from_any_of(testbed.hosts.iter()).unwrap_or_default();
    let rule = format!("{peers} iifname != lo numgen random mod 100 lt {LOSS_PERCENT}");
    drop_packets(&[(testbed.host(step.target), rule)], step).await
}

fn from_any_of<'a>(hosts: impl Iterator<Item = &'a Host>) -> Option<String> {
    let addresses: Vec<_> = hosts.map(|host| host.ip.to_string()).collect();
    (!addresses.is_empty()).then(|| format!("ip saddr {{ {} }}", addresses.join(", ")))
}

async fn wait_out(step: &Step) -> Result<()> {
    sleep(step.duration).await;
    Ok(())
}

async fn drop_packets(rules: &[(&Host, String)], step: &Step) -> Result<String> {
    drop_packets_during(rules, wait_out(step)).await.map(|((), evidence)| evidence)
}

/// Has each host drop the incoming packets that match its rule.
async fn drop_packets_during<T>(
    rules: &[(&Host, String)],
    meanwhile: impl Future<Output = Result<T>>,
) -> Result<(T, String)> {
    try_join_all(rules.iter().map(async |(host, rule)| {
        let chain = format!("chain input {{ type filter hook input priority 0; {rule} counter drop; }}");
        host.shell(&format!("nft 'table ip chaos {{ {chain}; }}'")).await
    }))
    .await?;
    let outcome = meanwhile.await?;
    let heal =
        rules.iter().map(|(host, _)| host.shell("nft list table ip chaos && nft delete table ip chaos"));
    let listings = try_join_all(heal).await?;
    let counted = |listing: &String| listing.split_once("packets ")?.1.split(' ').next()?.parse::<u64>().ok();
    let dropped: u64 = listings.iter().filter_map(counted).sum();
    ensure!(dropped > 0, "the firewall dropped no packet");
    Ok((outcome, format!("{dropped} packets dropped")))
}

pub async fn delay(testbed: &Testbed, step: &Step) -> Result<String> {
    let controls = &testbed.host(step.target).controls;
    controls.set(Control::Delay, DELAY_MILLIS)?;
    sleep(step.duration).await;
    controls.set(Control::Delay, 0)?;
    let delayed = controls.take_hits()?;
    ensure!(delayed > 0, "no traffic went through the relay");
    Ok(format!("{delayed} messages delayed"))
}

/// The link stays narrow until the node has caught up.
pub async fn refill_over_narrow_link(nemesis: &Nemesis<'_>, step: &Step) -> Result<String> {
    let Nemesis { testbed, cluster, .. } = *nemesis;
    let host = testbed.host(step.target);
    write_filler(cluster, NARROW_FILLER_BYTES).await?;
    host.controls.set(Control::Delay, NARROW_DELAY_MILLIS)?;
    host.controls.set(Control::Bandwidth, NARROW_BYTES_A_SECOND)?;
    disk::wipe(testbed, step).await?;
    let partitions = cluster.wait_fully_replicated().await?;
    host.controls.set(Control::Delay, 0)?;
    host.controls.set(Control::Bandwidth, 0)?;

    ensure!(host.controls.take_hits()? > 0, "no traffic went through the relay");
    let replicas = partitions.iter().flat_map(|partition| &partition.replicas);
    let own = replicas.filter(|replica| replica.node.as_str() == host.name);
    let most = own.map(|replica| replica.checkpoints_installed).max().unwrap_or(0);
    ensure!(
        (1..=CHECKPOINTS_MAX).contains(&most),
        "a replica on {} took {most} checkpoints to catch up",
        host.name
    );
    Ok(format!("caught up with at most {most} checkpoint(s) a replica"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_partition_has_its_shape() {
        let reach = |fault, nodes| -> Vec<usize> {
            (0..nodes).map(|a| (0..nodes).filter(|b| !is_cut(fault, nodes, a, *b)).count()).collect()
        };
        assert_eq!(reach(Fault::Minority, 3), [1, 2, 2]);
        assert_eq!(reach(Fault::Minority, 5), [2, 2, 3, 3, 3]);
        assert_eq!(reach(Fault::Majority, 5), [3, 3, 3, 2, 2]);
        assert_eq!(reach(Fault::Split, 5), [2, 2, 2, 2, 1]);
        assert_eq!(reach(Fault::Bridge, 5), [5, 3, 3, 3, 3]);
    }
}
