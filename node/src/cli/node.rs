//! `tiergrid node`: runs one node.

use std::io::IsTerminal;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use tiergrid_api::{ByteSize, NodeName, Span};
use tracing_subscriber::EnvFilter;

use crate::config::{NodeConfig, available_memory, default_memory};

#[derive(clap::Args)]
pub struct Args {
    /// The node's name, unique in its cluster
    #[arg(long, env = "TIERGRID_NAME")]
    name: NodeName,
    /// The directory that holds everything the node stores
    #[arg(long, env = "TIERGRID_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Where to serve HTTP
    #[arg(long, env = "TIERGRID_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7400", value_parser = address)]
    listen: String,
    /// Where to listen for other nodes
    #[arg(long, env = "TIERGRID_PEER_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7500", value_parser = address)]
    peer_listen: String,
    /// Peer addresses of the cluster to join or form
    #[arg(long, env = "TIERGRID_JOIN", value_name = "PEER,...", value_delimiter = ',', value_parser = address)]
    join: Vec<String>,
    /// The whole process's memory budget [default: half of the cgroup's or host's RAM]
    #[arg(long, env = "TIERGRID_MEMORY", value_name = "SIZE")]
    memory: Option<ByteSize>,
    /// A directory beneath which spaces may keep data, besides --data
    #[arg(long, env = "TIERGRID_STORAGE_ROOTS", value_name = "DIR")]
    storage_root: Vec<PathBuf>,
    /// The URL at which clients reach this node [default: from --listen]
    #[arg(long, env = "TIERGRID_ADVERTISE", value_name = "URL", value_parser = url)]
    advertise: Option<String>,
    /// The address at which other nodes reach this one [default: from --peer-listen]
    #[arg(long, env = "TIERGRID_PEER_ADVERTISE", value_name = "HOST:PORT", value_parser = address)]
    peer_advertise: Option<String>,
    /// The failure zone that the node is in; a partition's replicas are spread over zones
    #[arg(long, env = "TIERGRID_ZONE", value_parser = zone)]
    zone: Option<String>,
    /// How long a node may be down before its replicas are rebuilt elsewhere
    #[arg(long, env = "TIERGRID_REPLACE_AFTER", value_name = "DURATION", default_value = "5m")]
    replace_after: Span,
    /// How many replicas may be on their way to one node
    #[arg(long, env = "TIERGRID_MOVES", value_name = "COUNT", default_value = "4")]
    moves: NonZeroUsize,
    /// How many bytes of checkpoints the node sends a second
    #[arg(long, env = "TIERGRID_MOVE_RATE", value_name = "SIZE", default_value = "256m")]
    move_rate: ByteSize,
    /// How much flushed redo log the node keeps for backups that lag
    #[arg(long, env = "TIERGRID_LOG_RETENTION", value_name = "SIZE", default_value = "256m")]
    log_retention: ByteSize,
    /// The most log that a witness keeps while a copy is missing
    #[arg(long, env = "TIERGRID_WITNESS_LOG", value_name = "SIZE", default_value = "1g")]
    witness_log: ByteSize,
}

fn address(text: &str) -> Result<String> {
    match text.trim().rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() => {
            Ok(text.trim().to_owned())
        }
        _ => bail!("write a host and a port, such as 127.0.0.1:7500"),
    }
}

fn url(text: &str) -> Result<String> {
    if !["http://", "https://"]
        .iter()
        .any(|scheme| text.strip_prefix(scheme).is_some_and(|rest| !rest.is_empty()))
    {
        bail!("write a URL, such as http://grid-1:7400");
    }
    Ok(text.trim_end_matches('/').to_owned())
}

fn zone(text: &str) -> Result<String> {
    NodeName::new(text)
        .map(|name| name.to_string())
        .ok()
        .context("use up to 64 ASCII letters, digits, `_`, `-` and `.`")
}

impl Args {
    pub fn run(self) -> Result<()> {
        let memory = self.memory.unwrap_or_else(default_memory);
        if memory > available_memory() {
            bail!("--memory is {memory}, but only {} is available: give less", available_memory());
        }
        let config = NodeConfig {
            name: self.name,
            data: self.data,
            listen: self.listen,
            peer_listen: self.peer_listen,
            advertise: self.advertise,
            peer_advertise: self.peer_advertise,
            join: self.join,
            zone: self.zone,
            memory,
            log_retention: self.log_retention,
            witness_log: self.witness_log,
            storage_roots: self.storage_root,
            replace_after: self.replace_after.into(),
            moves: self.moves,
            move_rate: NonZeroU64::new(self.move_rate.0).context("--move-rate must be more than 0")?,
        };
        // openraft reports every failed call to a peer that is down. What matters of that is logged by us.
        let filter = EnvFilter::try_from_env("TIERGRID_LOG")
            .unwrap_or_else(|_| "warn,tiergrid=info,openraft=off".into());
        let logs =
            tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
        logs.with_ansi(std::io::stderr().is_terminal()).log_internal_errors(false).init();
        crate::server::run(config)
    }
}
