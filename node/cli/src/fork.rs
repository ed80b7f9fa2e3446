//! `tiergrid fork`: makes a copy of a data directory part of a cluster of its own.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use tiergrid_cluster::coordinator::Fork;
use tiergrid_cluster::files::DirLock;

use super::confirmation::Confirmation;
use super::exit::Exit;
use super::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// A copy of a node's data directory
    dir: PathBuf,
    /// Any word; copies that are given the same one make a cluster together
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    label: String,
    /// Confirms that the spaces' own storage paths lead to copies too, and not to the original's files
    #[arg(long)]
    paths_copied: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

fn listed(names: &[impl ToString]) -> String {
    names.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

impl Args {
    pub fn run(self) -> Result<()> {
        let fork = match Fork::prepare(&self.dir, &self.label) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(Exit::NotFound.because(error.to_string()));
            }
            prepared => prepared?,
        };
        let _lock =
            DirLock::take(&self.dir, "tiergrid fork").context("stop the node first, or name a copy")?;
        if !fork.spaces_elsewhere.is_empty() && !self.paths_copied {
            return Err(Exit::Conflict.because(format!(
                "these spaces have storage paths of their own, which both clusters would write: {}. If those paths \
                 lead to copies on this machine, say so with --paths-copied. Otherwise use `tiergrid backup` and `restore`",
                listed(&fork.spaces_elsewhere)
            )));
        }
        let node = fork.node();
        self.confirmation.ask(format!("take this directory of node {node} out of its cluster for good"))?;
        let cluster = fork.commit(&self.dir)?;
        say(format_args!(
            "node {node} now belongs to cluster {cluster}. Fork the copies of all its members ({}) with the same \
             --label, and start them with a --join that lists their new addresses",
            listed(&fork.members)
        ))
    }
}
