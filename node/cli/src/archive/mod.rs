//! `tiergrid backup` saves a live space as an archive, and `tiergrid restore` creates a space from one.
//!
//! An archive is a directory. Users know it as a backup; in code that word means a partition's other replicas.

mod destination;
mod format;
mod restore;

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use futures_util::stream::iter;
use futures_util::{StreamExt, TryStreamExt};
use indicatif::{HumanBytes, ProgressBar};
use serde_json::json;
use tiergrid_api::{ErrorCode, PartitionId, SpaceView, TypeView};
use tiergrid_client::Space;

pub use self::format::{MANIFEST, Manifest};
use self::format::{PartitionFile, PartitionWriter};
pub use self::restore::Restore;
use super::arguments::SpaceArg;
use super::client_flags::ClientFlags;
use super::exit::Exit;
use super::terminal::{self, counted, note};

const PARTITIONS_AT_ONCE: usize = 4;
/// How many times saving a partition may start over because its replica stopped.
const ATTEMPTS_MAX: usize = 5;

#[derive(clap::Args)]
pub struct Backup {
    #[command(flatten)]
    name: SpaceArg,
    /// A new or empty directory
    dir: PathBuf,
    #[command(flatten)]
    flags: ClientFlags,
}

fn create_empty_dir(dir: &Path) -> Result<()> {
    let made = std::path::absolute(dir).and_then(|dir| tiergrid_cluster::files::create_dirs(&dir));
    let mut files =
        made.and_then(|()| dir.read_dir()).with_context(|| format!("cannot use {}", dir.display()))?;
    match files.next() {
        None => Ok(()),
        Some(_) => {
            Err(Exit::Conflict.because(format!("{} is not empty: name a new directory", dir.display())))
        }
    }
}

/// Whether entries that were read under one list of types can be restored under the other.
fn have_same_keys(before: &[TypeView], after: &[TypeView]) -> bool {
    let keys = |view: &TypeView| (view.id.clone(), view.routing.clone());
    before.iter().all(|old| after.iter().any(|new| new.name == old.name && keys(new) == keys(old)))
}

async fn save_partition(
    space: &Space,
    id: PartitionId,
    dir: &Path,
    progress: &ProgressBar,
) -> Result<PartitionFile> {
    let mut file = PartitionWriter::create(dir, id)?;
    let mut cursor = None;
    let mut attempts = 1;
    loop {
        let has_begun = cursor.is_some();
        match space.back_up(id, cursor.take()).await {
            Err(error)
                if has_begun && error.code() == Some(ErrorCode::Conflict) && attempts < ATTEMPTS_MAX =>
            {
                note(format_args!("the replica of partition {id} has stopped: beginning again with another"));
                progress.dec(file.entries());
                drop(file);
                (file, attempts) = (PartitionWriter::create(dir, id)?, attempts + 1);
            }
            page => {
                let page = page.with_context(|| format!("partition {id}"))?;
                page.entries.iter().try_for_each(|entry| file.add(entry))?;
                progress.inc(page.entries.len() as u64);
                cursor = page.cursor;
                if cursor.is_none() {
                    return Ok(file.finish(page.version)?);
                }
            }
        }
    }
}

impl Backup {
    pub async fn run(self) -> Result<()> {
        let Self { name: SpaceArg { space: name }, dir, flags } = self;
        let space = flags.connect().await?.space(name.as_str());
        let view = space.describe().await?;
        let before = space.types().await?;
        create_empty_dir(&dir)?;
        let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let progress = terminal::progress(before.iter().map(|view| view.entries).sum());
        let saving = iter(view.partitions.ids()).map(|id| save_partition(&space, id, &dir, &progress));
        let incomplete = || format!("the backup in {} is incomplete, and may be deleted", dir.display());
        let partitions = saving.buffered(PARTITIONS_AT_ONCE).try_collect().await.with_context(incomplete)?;
        drop(progress);
        let types = space.types().await.with_context(incomplete)?;
        if !have_same_keys(&before, &types) {
            let cause = "a type's id or routing field was changed meanwhile: back the space up again";
            return Err(Exit::Conflict.because(cause).context(incomplete()));
        }
        let mut settings = view.other;
        settings.remove(SpaceView::RESTORING);
        settings.insert("partitions".into(), json!(view.partitions));
        settings.insert("backups".into(), json!(view.backups));
        let manifest = Manifest { space: name, unix_seconds, settings, types, partitions };
        manifest.save(&dir)?;
        let entries = manifest.entries();
        let bytes = manifest.partitions.iter().map(|part| part.bytes).sum();
        flags.report(
            &json!({"space": manifest.space, "entries": entries, "bytes": bytes}),
            format_args!(
                "saved {} of {} in {} ({})",
                counted(entries, "entry"),
                manifest.space,
                dir.display(),
                HumanBytes(bytes)
            ),
        )
    }
}
