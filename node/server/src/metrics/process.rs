//! The metrics of the process as a whole.

use std::time::Duration;

use super::exposition::{MetricSet, labelled, unlabelled};
use crate::descriptors::Descriptors;
use crate::grid::Grid;

/// The unit of CPU time in `/proc`, on every architecture that Rust supports.
const TICKS_PER_SECOND: f64 = 100.0;

/// The process's CPU time in seconds, and its resident size in bytes.
fn usage() -> Option<(f64, f64)> {
    let read = |name| std::fs::read_to_string(format!("/proc/self/{name}")).ok();
    let stat = read("stat")?;
    let status = read("status")?;
    let ticks = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2).map(|ticks| ticks.parse::<f64>().ok());
    let kibibytes: f64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some((ticks.sum::<Option<f64>>()? / TICKS_PER_SECOND, kibibytes * 1024.0))
}

pub fn collect(set: &mut MetricSet, grid: &Grid, uptime: Duration) {
    let labels =
        vec![("name", grid.cluster.me().name.to_string()), ("version", env!("CARGO_PKG_VERSION").to_owned())];
    set.gauge("node_info", "The node's name and version", [(labels, 1.0)]);
    set.gauge("uptime_seconds", "The time since the node started", unlabelled(uptime.as_secs_f64()));
    set.gauge("ready", "Whether /readyz gives 200", unlabelled(grid.host.readiness().is_ok().into()));
    let (seconds, bytes) = usage().unzip();
    set.counter(
        "cpu_seconds_total",
        "The processor time of the process",
        seconds.into_iter().flat_map(unlabelled),
    );
    set.gauge("resident_bytes", "The resident size of the process", bytes.into_iter().flat_map(unlabelled));
    descriptors(set, grid.host.descriptors());
}

fn descriptors(set: &mut MetricSet, budget: &Descriptors) {
    let (clients, clients_max) = budget.clients();
    let each = |replicas: usize, clients: usize| {
        labelled("part", [("replicas", replicas as f64), ("clients", clients as f64)])
    };
    set.gauge(
        "descriptors_limit",
        "The most files and sockets that the process may open",
        unlabelled(budget.limit() as f64),
    );
    set.gauge(
        "descriptors_open",
        "The files and sockets that it has open",
        unlabelled(budget.count_open() as f64),
    );
    set.gauge(
        "descriptors_claimed",
        "Descriptors that replicas have set aside, or clients hold",
        each(budget.claimed(), clients),
    );
    set.gauge(
        "descriptors_share",
        "The most descriptors that they may claim now",
        each(budget.shares().replicas, clients_max),
    );
}
