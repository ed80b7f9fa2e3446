//! The monitor thread: keeps the process within its memory budget, and tracks disk space and file descriptors.
//!
//! Nothing here touches a data path, since one may hang.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tiergrid_api::{ByteSize, Cause, DiskUse, Finding, Severity};
use tiergrid_store::{DiskSpace, Engine, MemorySettings};
use tracing::debug;

use super::sys::{self, ResidentSize};
use crate::grid::Grid;

const PERIOD: Duration = Duration::from_millis(20);
const PERIODS_PER_ROUND: u128 = Engine::HANG_CHECK_INTERVAL.as_millis() / PERIOD.as_millis();
/// A release that frees less is not logged, since there may be one in every period.
const LOGGED_BYTES_MIN: usize = 1 << 20;

/// Does what `memory.lock` asks for.
pub fn lock_memory(settings: &MemorySettings) -> Result<()> {
    if !settings.lock {
        return Ok(());
    }
    let remedy =
        "lift RLIMIT_MEMLOCK (`ulimit -l unlimited`, or LimitMEMLOCK=infinity), or grant CAP_IPC_LOCK";
    // No finite limit is enough: the kernel counts reserved addresses against it, and those are many times the budget.
    if let Some(limit) = sys::raise_locked_memory_limit()? {
        bail!("`memory.lock` is on, but only {} may be locked: {remedy}", ByteSize(limit));
    }
    sys::lock_memory().with_context(|| format!("`memory.lock` is on, but the system refuses: {remedy}"))
}

/// Tells the engine the resident size. If that is high, freed pages are returned first, so that the caches do not
/// evict because of memory that is already free.
fn observe_memory(engine: &Engine, outside: usize, resident: impl Fn() -> usize, release: impl FnOnce()) {
    let settings = engine.settings();
    let release_above =
        settings.bytes_at(if settings.release { settings.low_watermark } else { settings.write_block });
    let before = resident();
    if before <= release_above {
        return engine.observe(outside, before);
    }
    release();
    let after = resident();
    if after + LOGGED_BYTES_MIN <= before {
        debug!(before, after, "freed pages were returned to the system");
    }
    engine.observe(outside, after);
}

fn note_disk_use(engine: &Engine, grid: &Grid) {
    if let Some(DiskSpace { total, free }) = engine.disks().data_dir_space() {
        grid.cluster.set_disk_use(DiskUse { used_bytes: total.saturating_sub(free), total_bytes: total });
    }
}

/// Adds a health check that reports a hanging path even while nothing is read or written there.
fn report_hangs(engine: Arc<Engine>, grid: &Grid) {
    let me = grid.cluster.me().name.clone();
    grid.cluster.add_check(move || {
        let finding = |space| {
            let detail = format!(
                "the files on {me} have stalled: their path does not answer: check that disk or mount"
            );
            Finding::new(Severity::Degraded, Cause::Stalled, detail).on(&me).in_space(space)
        };
        engine.hung_spaces().iter().map(finding).collect()
    });
}

/// Starts the monitor thread, which runs until the process ends.
pub fn start(engine: Arc<Engine>, grid: Arc<Grid>) -> io::Result<()> {
    note_disk_use(&engine, &grid);
    report_hangs(engine.clone(), &grid);
    let watch = move || {
        let resident = ResidentSize::open();
        for period in (0..PERIODS_PER_ROUND).cycle() {
            let outside = grid.requests.used() + grid.host.node_context().histories.used();
            observe_memory(&engine, outside, || resident.bytes(), sys::release_freed_pages);
            if period == 0 {
                engine.check_for_hangs();
                grid.host.descriptors().refresh();
                note_disk_use(&engine, &grid);
            }
            std::thread::sleep(PERIOD);
        }
    };
    std::thread::Builder::new().name("grid-monitor".into()).spawn(watch).map(drop)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use tiergrid_store::OffHeapSettings;

    use super::*;

    #[test]
    fn freed_pages_are_returned_below_write_block_only_if_the_setting_asks() {
        // In per cent: what is resident, of which 10 are freed pages, and what the engine is to go by.
        for (release, before, observed) in [
            (true, 70.0, 70.0),
            (true, 80.0, 70.0),
            (true, 90.0, 80.0),
            (false, 70.0, 70.0),
            (false, 80.0, 80.0),
            (false, 90.0, 80.0),
        ] {
            let settings = MemorySettings {
                release,
                low_watermark: 75.0,
                write_block: 85.0,
                ..MemorySettings::default()
            };
            let engine = Engine::with(settings.clone(), OffHeapSettings::default()).unwrap();
            let resident = Cell::new(before);
            observe_memory(&engine, 0, || settings.bytes_at(resident.get()), || resident.set(before - 10.0));
            assert_eq!(engine.usage().total(), settings.bytes_at(observed), "release={release} at {before}%");
        }
    }
}
