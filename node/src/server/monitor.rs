//! Holding the process to its memory budget, and watching its disks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tiergrid_api::ByteSize;
use tiergrid_store::{Engine, MemorySettings};

use super::sys::{self, Resident};
use crate::grid::Grid;

const PERIOD: Duration = Duration::from_millis(20);
const PERIODS_PER_DISK_CHECK: usize = 5;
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

/// Starts a thread that takes stock for as long as the process runs.
pub fn start(engine: Arc<Engine>, grid: Arc<Grid>) -> io::Result<()> {
    let watch = move || {
        let (resident, settings) = (Resident::open(), engine.settings());
        let release_above =
            settings.bytes_at(if settings.release { settings.low_watermark } else { settings.write_block });
        for period in (0..PERIODS_PER_DISK_CHECK).cycle() {
            let mut bytes = resident.bytes();
            if bytes > release_above {
                sys::release_freed_pages();
                bytes = resident.bytes();
            }
            engine.observe(grid.requests.used() + grid.host.surroundings().histories.used(), bytes);
            if period == 0 {
                engine.disks().check(engine.usage().memtables);
            }
            std::thread::sleep(PERIOD);
        }
    };
    std::thread::Builder::new().name("grid-monitor".into()).spawn(watch).map(drop)
}
