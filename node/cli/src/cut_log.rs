//! `tiergrid cut-log`: the last resort for a damaged redo log that no peer can replace.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tiergrid_cluster::files::DirLock;
use tiergrid_cluster::layout::LOG;
use tiergrid_cluster::replication::lineage::Lineage;
use tiergrid_cluster::replication::{LogSummary, RedoLog};
use tiergrid_cluster::{ReplicaId, StorageError};

use super::confirmation::Confirmation;
use super::exit::Exit;
use super::terminal::say;

#[derive(clap::Args)]
pub struct CutLog {
    /// A stopped node's data directory, or a replica's on central storage
    dir: PathBuf,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl CutLog {
    pub fn run(self) -> Result<()> {
        let log = tiergrid_server::host::files_dir(&self.dir)?.join(LOG);
        if !log.is_dir() {
            return Err(
                Exit::NotFound.because(format!("{} is missing: name a node's data directory", log.display()))
            );
        }
        let _lock = DirLock::take(&self.dir, "tiergrid cut-log").context("stop the node first")?;
        match LogSummary::read(&log, ReplicaId::default()) {
            Ok(_) => return say("the log opens as it is, so nothing was cut"),
            Err(StorageError::Corrupt(_)) => {}
            Err(error) => return Err(error.into()),
        }
        self.confirmation.ask(
            "drop the log from its damage on. That loses nothing if a power cut tore its last write, and otherwise \
             acknowledged writes",
        )?;
        Lineage::accept_cut(&self.dir)?;
        RedoLog::cut(&log).context("the damage is not at the log's end, and cannot be cut off")?;
        say("cut the log: start the node again")
    }
}
