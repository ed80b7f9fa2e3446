//! A node's settings. Flags override environment variables, which override the TOML file.

mod cpus;
mod file;
mod flags;
mod memory;
mod values;

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use tiergrid_api::{ByteSize, ClusterVersion, NodeName};
use tiergrid_store::{MemorySettings, OffHeapSettings};

pub use self::cpus::CpuList;
pub use self::flags::Flags;
pub use self::memory::{available_memory, default_memory};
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
