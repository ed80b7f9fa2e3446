//! The command-line flags, and how they are merged with the file into a [`NodeConfig`].

use std::net::ToSocketAddrs;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use serde::Deserialize;
use tiergrid_api::{ByteSize, ClusterVersion, NodeName, Span};
use tiergrid_cluster::version;
use tiergrid_store::{MemorySettings, OffHeapSettings};

use super::values::{Address, Url, Zone};
use super::{CpuList, LogFormat, NodeConfig};
use super::{available_memory, default_memory, file};
use crate::security::{Credentials, Port, SecurityConfig, TlsFiles};

const CLIENT_TIMEOUTS: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(3600);
/// By default a node allows as many connections as its memory divided by this.
const MEMORY_PER_CONNECTION: u64 = 64 << 10;

/// What one source states: the file, or the flags with their variables.
#[derive(Default, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
pub(super) struct PartialConfig {
    /// The node's name, unique in its cluster
    #[arg(long, env = "TIERGRID_NAME")]
    name: Option<NodeName>,
    /// The directory that holds everything the node stores
    #[arg(long, env = "TIERGRID_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// Where to serve HTTP [default: 127.0.0.1:7400]
    #[arg(long, env = "TIERGRID_LISTEN", value_name = "HOST:PORT")]
    listen: Option<Address>,
    /// Where to listen for other nodes [default: 127.0.0.1:7500]
    #[arg(long, env = "TIERGRID_PEER_LISTEN", value_name = "HOST:PORT")]
    peer_listen: Option<Address>,
    /// Peer addresses of the cluster to join or form
    #[arg(long, env = "TIERGRID_JOIN", value_name = "PEER,...", value_delimiter = ',')]
    join: Option<Vec<Address>>,
    /// A directory beneath which spaces may keep data, besides --data
    #[arg(long = "storage-root", env = "TIERGRID_STORAGE_ROOTS", value_name = "DIR")]
    storage_roots: Option<Vec<PathBuf>>,
    /// The URL at which clients reach this node [default: from --listen]
    #[arg(long, env = "TIERGRID_ADVERTISE", value_name = "URL")]
    advertise: Option<Url>,
    /// The address at which other nodes reach this one [default: from --peer-listen]
    #[arg(long, env = "TIERGRID_PEER_ADVERTISE", value_name = "HOST:PORT")]
    peer_advertise: Option<Address>,
    /// The failure zone that the node is in; a partition's replicas are spread over zones
    #[arg(long, env = "TIERGRID_ZONE")]
    zone: Option<Zone>,
    /// How long a node may be down before its replicas are rebuilt elsewhere [default: 5m]
    #[arg(long, env = "TIERGRID_REPLACE_AFTER", value_name = "DURATION")]
    replace_after: Option<Span>,
    /// How many replicas may be on their way to one node [default: 4]
    #[arg(long, env = "TIERGRID_MOVES", value_name = "COUNT")]
    moves: Option<NonZeroUsize>,
    /// How many bytes of checkpoints the node sends a second [default: 256m]
    #[arg(long, env = "TIERGRID_MOVE_RATE", value_name = "SIZE")]
    move_rate: Option<ByteSize>,
    /// How much flushed redo log the node keeps for backups that lag [default: 256m]
    #[arg(long, env = "TIERGRID_LOG_RETENTION", value_name = "SIZE")]
    log_retention: Option<ByteSize>,
    /// The most log that a witness keeps while a copy is missing [default: 1g]
    #[arg(long, env = "TIERGRID_WITNESS_LOG", value_name = "SIZE")]
    witness_log: Option<ByteSize>,
    /// CPUs for worker threads, such as 0-3; given several times, threads take the lists in turn
    #[arg(long, env = "TIERGRID_THREAD_AFFINITY", value_name = "CPUS", value_delimiter = ';')]
    thread_affinity: Option<Vec<CpuList>>,
    /// A TOML file of the tokens that clients must show
    #[arg(long, env = "TIERGRID_TOKENS", value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// A file with the secret that other nodes must know
    #[arg(long, env = "TIERGRID_CLUSTER_SECRET", value_name = "FILE", hide_env_values = true)]
    cluster_secret: Option<PathBuf>,
    /// The node's certificate chain in PEM; with it, clients use https
    #[arg(long, env = "TIERGRID_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key in PEM
    #[arg(long, env = "TIERGRID_TLS_KEY", value_name = "FILE", hide_env_values = true)]
    tls_key: Option<PathBuf>,
    /// The authority of the nodes' certificates; with it, nodes use mutual TLS
    #[arg(long, env = "TIERGRID_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Listen beyond loopback even without credentials
    #[arg(long, env = "TIERGRID_INSECURE", value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    insecure: Option<bool>,
    /// How long a client may pause in sending a body or in reading a reply [default: 30s]
    #[arg(long, env = "TIERGRID_CLIENT_TIMEOUT", value_name = "DURATION")]
    client_timeout: Option<Span>,
    /// How many clients' connections are open at once; more wait [default: 16 for each megabyte of --memory]
    #[arg(long, env = "TIERGRID_MAX_CONNECTIONS", value_name = "COUNT")]
    max_connections: Option<NonZeroUsize>,
    /// How the log is written [default: text]
    #[arg(long, env = "TIERGRID_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// A query that takes this long in a partition is logged [default: 1s]
    #[arg(long, env = "TIERGRID_SLOW_QUERY", value_name = "DURATION")]
    slow_query: Option<Span>,
    /// Keeps the cluster from rising above this version, so that nodes can go back to an earlier build [default: the newest]
    #[arg(long, env = "TIERGRID_CLUSTER_VERSION", value_name = "VERSION")]
    cluster_version: Option<u32>,
    #[arg(skip)]
    memory: MemorySettings,
    #[arg(skip)]
    off_heap: OffHeapSettings,
}

/// The flags of a node.
#[derive(clap::Args)]
pub struct Flags {
    /// A TOML file of settings, which variables and flags override
    #[arg(long, env = "TIERGRID_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The whole process's memory budget [default: half of the cgroup's or host's RAM]
    #[arg(long, env = "TIERGRID_MEMORY", value_name = "SIZE")]
    memory: Option<ByteSize>,
    /// Any setting of the file, such as memory.lock=true
    #[arg(long, value_name = "SETTING=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    settings: PartialConfig,
}

impl Flags {
    /// Reads the file and the variables, and checks the outcome. Nothing is changed.
    pub fn resolve(self) -> Result<NodeConfig> {
        let flags = self.settings;
        let mut file = file::read(self.config.as_deref(), &self.set, default_memory())?;
        file.memory.size = self.memory.unwrap_or(file.memory.size);
        let size = file.memory.size;
        let available = available_memory();
        ensure!(size <= available, "--memory is {size}, but only {available} is available: give less");
        file.memory.check().and(file.off_heap.check()).map_err(Error::msg)?;
        let listener =
            |settings: Option<Address>, default: &str| settings.map_or(default.to_owned(), String::from);
        let move_rate = flags.move_rate.or(file.move_rate).unwrap_or(ByteSize(256 << 20));
        let client_timeout =
            flags.client_timeout.or(file.client_timeout).map_or(Duration::from_secs(30), Into::into);
        ensure!(CLIENT_TIMEOUTS.contains(&client_timeout), "--client-timeout must be from 1s to 1h");
        let cluster_version =
            flags.cluster_version.or(file.cluster_version).map_or(version::NEWEST, ClusterVersion);
        ensure!(
            (ClusterVersion::default()..=version::NEWEST).contains(&cluster_version),
            "--cluster-version must be from 1 to {}, the newest that this build knows",
            version::NEWEST
        );
        let config = NodeConfig {
            name: flags
                .name
                .or(file.name)
                .context("the node has no name: give --name, or `name` in the file")?,
            data: flags
                .data
                .or(file.data)
                .context("the node has no directory: give --data, or `data` in the file")?,
            listen: listener(flags.listen.or(file.listen), "127.0.0.1:7400"),
            peer_listen: listener(flags.peer_listen.or(file.peer_listen), "127.0.0.1:7500"),
            advertise: flags.advertise.or(file.advertise).map(String::from),
            peer_advertise: flags.peer_advertise.or(file.peer_advertise).map(String::from),
            join: flags.join.or(file.join).into_iter().flatten().map(String::from).collect(),
            zone: flags.zone.or(file.zone).map(String::from),
            memory: file.memory,
            off_heap: file.off_heap,
            thread_affinity: flags.thread_affinity.or(file.thread_affinity).unwrap_or_default(),
            log_retention: flags.log_retention.or(file.log_retention).unwrap_or(ByteSize(256 << 20)),
            witness_log: flags.witness_log.or(file.witness_log).unwrap_or(ByteSize(1 << 30)),
            storage_roots: flags.storage_roots.or(file.storage_roots).unwrap_or_default(),
            replace_after: flags
                .replace_after
                .or(file.replace_after)
                .map_or(Duration::from_secs(300), Into::into),
            moves: flags.moves.or(file.moves).unwrap_or(const { NonZeroUsize::new(4).unwrap() }),
            move_rate: NonZeroU64::new(move_rate.0).context("--move-rate must be more than 0")?,
            security: SecurityConfig {
                tokens: flags.tokens.or(file.tokens),
                cluster_secret: flags.cluster_secret.or(file.cluster_secret),
                tls: TlsFiles::of(
                    flags.tls_cert.or(file.tls_cert),
                    flags.tls_key.or(file.tls_key),
                    flags.tls_ca.or(file.tls_ca),
                )?,
                insecure: flags.insecure.or(file.insecure).unwrap_or(false),
            },
            client_timeout,
            max_connections: flags
                .max_connections
                .or(file.max_connections)
                .map_or((size.0 / MEMORY_PER_CONNECTION) as usize, NonZeroUsize::get),
            log_format: flags.log_format.or(file.log_format).unwrap_or_default(),
            slow_query: flags.slow_query.or(file.slow_query).map_or(Duration::from_secs(1), Into::into),
            cluster_version,
        };
        // A name that does not resolve here is checked when it is bound.
        for (port, address) in [(Port::Clients, &config.listen), (Port::Peers, &config.peer_listen)] {
            let mut addresses = address.to_socket_addrs().into_iter().flatten();
            addresses.try_for_each(|address| config.security.check_exposure(port, address))?;
        }
        Credentials::load(&config.security)?;
        Ok(config)
    }
}
