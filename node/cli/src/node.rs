//! `tiergrid node` runs one node, and `tiergrid config check` validates its settings.

use std::path::PathBuf;

use anyhow::Result;

use super::exit::Exit;
use super::terminal::say;
use tiergrid_server::config::{Flags, LogFormat, NodeConfig};

#[derive(clap::Subcommand)]
pub enum Config {
    /// Check a node's file, variables and flags without starting it
    Check {
        /// The TOML file
        #[arg(conflicts_with = "config")]
        file: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        flags: Flags,
    },
}

fn resolve(flags: Flags, exit: Exit) -> Result<NodeConfig> {
    flags.resolve().map_err(|error| exit.because(format!("{error:#}")))
}

impl Config {
    pub fn run(self) -> Result<()> {
        let Self::Check { file, json, mut flags } = self;
        flags.config = file.or(flags.config);
        let NodeConfig { name, data, listen, peer_listen, memory, .. } = resolve(flags, Exit::BadInput)?;
        let data = data.display().to_string();
        let memory = memory.size;
        say(if json {
            serde_json::json!({"name": name, "data": data, "listen": listen, "peer_listen": peer_listen, "memory": memory.0}).to_string()
        } else {
            format!(
                "The settings are good: node {name} on {listen} (peers on {peer_listen}), with {memory} of memory and data in {data}."
            )
        })
    }
}

pub fn run(flags: Flags) -> Result<()> {
    let config = resolve(flags, Exit::Usage)?;
    let format = config.log_format;
    super::logs::start(format);
    let outcome = tiergrid_server::server::run(config);
    if let (Err(error), LogFormat::Json) = (&outcome, format) {
        // The error would otherwise be printed as plain text, which does not belong in a JSON log.
        tracing::error!(reason = format!("{error:#}"), "the node cannot go on");
        std::process::exit(Exit::Failed as i32);
    }
    outcome
}
