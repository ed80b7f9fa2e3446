//! A node's settings.

mod cpus;
mod file;
mod flags;
mod values;

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tiergrid_api::{ByteSize, ClusterVersion, NodeName};
use tiergrid_store::{MemorySettings, OffHeapSettings};

pub use self::cpus::CpuList;
pub use self::flags::Flags;
use crate::security::SecurityConfig;

/// How a node writes its log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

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
    pub security: SecurityConfig,
    pub client_timeout: Duration,
    pub max_connections: usize,
    pub log_format: LogFormat,
    pub slow_query: Duration,
    pub cluster_version: ClusterVersion,
}

/// The least limit of the process's cgroup and those above it, in either version of cgroups.
fn cgroup_limit(mount: &Path, memberships: &str) -> Option<u64> {
    let groups = memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let files = groups.filter_map(|(controllers, group)| match controllers {
        "" => Some((mount.to_owned(), group, "memory.max")),
        _ if controllers.split(',').any(|it| it == "memory") => {
            Some((mount.join("memory"), group, "memory.limit_in_bytes"))
        }
        _ => None,
    });
    let paths = files.flat_map(|(root, group, file)| {
        Path::new(group.trim_start_matches('/')).ancestors().map(move |group| root.join(group).join(file))
    });
    paths.filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok()).min()
}

/// The host's RAM, or the cgroup's limit if that is less.
pub fn available_memory() -> ByteSize {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let limit = cgroup_limit(Path::new("/sys/fs/cgroup"), &read("/proc/self/cgroup").unwrap_or_default());
    let total = read("/proc/meminfo").and_then(|info| {
        let kibibytes =
            info.lines().find_map(|line| line.strip_prefix("MemTotal:"))?.split_whitespace().next()?;
        Some(kibibytes.parse::<u64>().ok()? << 10)
    });
    ByteSize(limit.into_iter().chain(total).min().unwrap_or(4 << 30))
}

/// The budget of a node that is given none.
pub fn default_memory() -> ByteSize {
    ByteSize(available_memory().0 >> 21 << 20)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_counts_wherever_it_is_above_the_process() {
        let mount = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(mount.path().join("slice/unit")).unwrap();
        for (file, limit) in
            [("memory.max", "900"), ("slice/memory.max", "500"), ("slice/unit/memory.max", "max")]
        {
            std::fs::write(mount.path().join(file), limit).unwrap();
        }
        assert_eq!(cgroup_limit(mount.path(), "0::/slice/unit\n"), Some(500));
        assert_eq!(cgroup_limit(mount.path(), "3:cpu:/slice\n0::/outside/the/container\n"), Some(900));
    }
}
