//! Holding the process to its memory budget, and watching its disks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tiergrid_api::ByteSize;
use tiergrid_store::{Engine, MemorySettings};
use tracing::debug;

use super::sys::{self, Resident};
use crate::grid::Grid;

const PERIOD: Duration = Duration::from_millis(20);
const PERIODS_PER_DISK_CHECK: usize = 5;
/// A release that frees less is not logged, since there may be one in every period.
const LOGGED_BYTES_MIN: usize = 1 << 20;
/// Its place among a process's capabilities.
const CAP_IPC_LOCK: u32 = 14;

/// Does what `memory.lock` asks for.
pub fn lock_memory(settings: &MemorySettings) -> Result<()> {
    if !settings.lock {
        return Ok(());
    }
    // The kernel counts reserved addresses against the limit, and those are many times the budget.
    let (_, limit) = rlimit::Resource::MEMLOCK.get()?;
    rlimit::Resource::MEMLOCK.set(limit, limit)?;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let capabilities =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let remedy =
        "lift RLIMIT_MEMLOCK (`ulimit -l unlimited`, or LimitMEMLOCK=infinity), or grant CAP_IPC_LOCK";
    let exempt = limit == rlimit::INFINITY || capabilities.is_some_and(|set| set >> CAP_IPC_LOCK & 1 == 1);
    ensure!(exempt, "`memory.lock` is on, but only {} may be locked: {remedy}", ByteSize(limit));
    sys::lock_memory().with_context(|| format!("`memory.lock` is on, but the system refuses: {remedy}"))
}

/// Tells the engine the resident size. If that is high, freed pages are returned first, so that nothing is evicted
/// for them.
fn take_stock(engine: &Engine, outside: usize, resident: impl Fn() -> usize, release: impl FnOnce()) {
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

/// Starts a thread that takes stock for as long as the process runs.
pub fn start(engine: Arc<Engine>, grid: Arc<Grid>) -> io::Result<()> {
    let watch = move || {
        let resident = Resident::open();
        for period in (0..PERIODS_PER_DISK_CHECK).cycle() {
            let outside = grid.requests.used() + grid.host.surroundings().histories.used();
            take_stock(&engine, outside, || resident.bytes(), sys::release_freed_pages);
            if period == 0 {
                engine.disks().check(engine.usage().memtables);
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
            take_stock(&engine, 0, || settings.bytes_at(resident.get()), || resident.set(before - 10.0));
            assert_eq!(engine.usage().total(), settings.bytes_at(observed), "release={release} at {before}%");
        }
    }
}
