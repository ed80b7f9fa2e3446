//! A node's settings.

mod cpus;
mod file;
mod flags;
mod values;

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use tiergrid_api::{ByteSize, NodeName};
use tiergrid_store::{MemorySettings, OffHeapSettings};

pub use self::cpus::CpuList;
pub use self::flags::Flags;

/// Everything that a node is started with.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    pub name: NodeName,
    pub data: PathBuf,
    pub listen: String,
    pub peer_listen: String,
    pub advertise: Option<String>,
    pub peer_advertise: Option<String>,
    pub join: Vec<String>,
    pub zone: Option<String>,
    pub memory: MemorySettings,
    pub off_heap: OffHeapSettings,
    pub thread_affinity: Vec<CpuList>,
    pub log_retention: ByteSize,
    pub witness_log: ByteSize,
    pub storage_roots: Vec<PathBuf>,
    pub replace_after: Duration,
    pub moves: NonZeroUsize,
    pub move_rate: NonZeroU64,
}

/// The host's RAM, or the cgroup's limit if that is less.
pub fn available_memory() -> ByteSize {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    let limits = limits.into_iter().filter_map(|path| read(path)?.trim().parse::<u64>().ok());
    let total = read("/proc/meminfo").and_then(|info| {
        let kibibytes =
            info.lines().find_map(|line| line.strip_prefix("MemTotal:"))?.split_whitespace().next()?;
        Some(kibibytes.parse::<u64>().ok()? << 10)
    });
    ByteSize(limits.chain(total).min().unwrap_or(4 << 30))
}

/// The budget of a node that is given none.
pub fn default_memory() -> ByteSize {
    ByteSize(available_memory().0 >> 21 << 20)
}
