//! `tiergrid inspect`: describes and checks a stopped replica, a stopped node, or a backup.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use tiergrid_api::ByteSize;
use tiergrid_api::json::plain_text;
use tiergrid_cluster::LogIndex;
use tiergrid_store::Engine;

use super::archive::{MANIFEST, Manifest};
use super::exit::Exit;
use super::terminal::{self, counted, print_json, say};
use tiergrid_server::host::{Holds, Inspected, inspect};

/// Everything is read once, so a cache would not help.
const MEMORY: ByteSize = ByteSize(128 << 20);

#[derive(clap::Args)]
pub struct Inspect {
    /// A replica's directory, a node's data directory, or a backup
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn describe(replica: &Inspected) -> Result<()> {
    let record = |index: Option<LogIndex>| index.map_or("none".to_owned(), |index| index.to_string());
    say(replica.path.display())?;
    if let Some(it) = &replica.marker {
        say(format_args!(
            "  partition {} of the space {}, last on node {} (epoch {})",
            it.partition, it.space, it.owner, it.epoch.0
        ))?;
    }
    let applied = record(replica.applied);
    say(match replica.holds {
        Holds::Entries => format!("  data: up to log record {applied} and version {}", replica.version),
        Holds::Witness => format!("  data: none, since it is a witness; up to log record {applied}"),
        Holds::Nothing => "  data: none on disk".to_owned(),
    })?;
    say(match replica.log {
        Some(log) => {
            let first = log.purged.map_or(LogIndex(0), LogIndex::next);
            let ahead =
                log.last.map_or(0, |last| last.0).saturating_sub(replica.applied.map_or(0, |it| it.0));
            format!(
                "  log: records {first} to {}, of which {ahead} are not in the data yet",
                record(log.last)
            )
        }
        None => "  log: not here; inspect its node's data directory for that".to_owned(),
    })?;
    for of in &replica.types {
        let indexes =
            of.indexes.iter().map(|index| format!("; index {} ({})", index.name, plain_text(&index.state)));
        say(format_args!(
            "  type {}: {}{}",
            of.name,
            counted(of.entries, "entry"),
            indexes.collect::<String>()
        ))?;
    }
    replica.faults.iter().try_for_each(|fault| say(format_args!("  DAMAGED: {fault}")))
}

impl Inspect {
    pub fn run(self) -> Result<()> {
        if self.dir.join(MANIFEST).exists() {
            return self.inspect_archive();
        }
        let spinner = terminal::spinner("reading");
        let mut bytes = 0;
        let mut progress = |more: usize| {
            if (bytes + more) >> 24 > bytes >> 24 {
                spinner.set_message(format!("read {}", indicatif::HumanBytes((bytes + more) as u64)));
            }
            bytes += more;
        };
        let replicas = match inspect(&self.dir, &*Engine::new(MEMORY)?, &mut progress) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(Exit::Conflict
                    .because(format!("{error}: stop that node first, or use `tiergrid verify`")));
            }
            found => found?.ok_or_else(|| {
                let remedy = "the mapping file and `tiergrid space describe` list the replicas' directories";
                Exit::NotFound.because(format!(
                    "{} is no replica, data directory or backup: {remedy}",
                    self.dir.display()
                ))
            })?,
        };
        drop(spinner);
        let damaged = replicas.iter().filter(|replica| !replica.faults.is_empty()).count() as u64;
        if self.json {
            print_json(&json!({"sound": damaged == 0, "replicas": replicas}))?;
        } else {
            replicas.iter().try_for_each(describe)?;
            say(format_args!("{} checked, {damaged} damaged", counted(replicas.len() as u64, "replica")))?;
        }
        if damaged == 0 {
            return Ok(());
        }
        let remedy = "rebuild it from its peers with `tiergrid relocate`, or restore a backup";
        Err(Exit::Inconsistent.because(format!("a replica is damaged: {remedy}")))
    }

    fn inspect_archive(&self) -> Result<()> {
        let manifest = Manifest::load_checked(&self.dir)?;
        if self.json {
            return print_json(&json!({"sound": true, "backup": manifest}));
        }
        say(format_args!(
            "a backup of the space {}: {} of {} in {}, and every checksum agrees",
            manifest.space,
            counted(manifest.entries(), "entry"),
            counted(manifest.types.len() as u64, "type"),
            counted(manifest.partitions.len() as u64, "partition"),
        ))
    }
}
