//! The metrics of the process as a whole.

use std::time::Duration;

use super::sheet::{Sheet, one};
use crate::grid::Grid;

/// Linux counts a process's time in these on every architecture that Rust supports.
const TICKS_PER_SECOND: f64 = 100.0;

/// The time that the process has run on processors, and its resident size.
fn usage() -> Option<(f64, f64)> {
    let read = |name| std::fs::read_to_string(format!("/proc/self/{name}")).ok();
    let (stat, status) = (read("stat")?, read("status")?);
    let ticks = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2).map(|ticks| ticks.parse::<f64>().ok());
    let kibibytes: f64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some((ticks.sum::<Option<f64>>()? / TICKS_PER_SECOND, kibibytes * 1024.0))
}

pub fn collect(sheet: &mut Sheet, grid: &Grid, uptime: Duration) {
    let labels =
        vec![("name", grid.cluster.me().name.to_string()), ("version", env!("CARGO_PKG_VERSION").to_owned())];
    sheet.gauge("node_info", "The node's name and version", [(labels, 1.0)]);
    sheet.gauge("uptime_seconds", "The time since the node started", one(uptime.as_secs_f64()));
    sheet.gauge("ready", "Whether /readyz gives 200", one(grid.host.readiness().is_ok().into()));
    let (seconds, bytes) = usage().unzip();
    sheet.counter(
        "cpu_seconds_total",
        "The processor time of the process",
        seconds.into_iter().flat_map(one),
    );
    sheet.gauge("resident_bytes", "The resident size of the process", bytes.into_iter().flat_map(one));
}
