//! `tiergrid restore`: checks an archive, creates its space, and writes its entries.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::stream::iter;
use futures_util::{StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use serde::Deserialize;
use serde_json::json;
use tiergrid_api::limits::PAGE_ENTRIES_MAX;
use tiergrid_api::{ErrorCode, IndexState, PartitionCount, SpaceName};
use tiergrid_client::Space;
use tiergrid_store::check_declaration;

use super::PARTITIONS_AT_ONCE;
use super::destination::{Destination, already_exists};
use super::format::{Manifest, PartitionFile};
use crate::arguments::parsed;
use crate::client_flags::ClientFlags;
use crate::exit::{Exit, none_if_code};
use crate::space::Settings;
use crate::terminal::{self, counted};

const PAGE_BYTES: usize = 1 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Restore {
    /// The backup's directory
    dir: PathBuf,
    /// The name of the new space [default: that of the old]
    #[arg(long, value_parser = parsed::<SpaceName>)]
    space: Option<SpaceName>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    flags: ClientFlags,
}

async fn load_partition(
    space: &Destination,
    dir: &Path,
    part: &PartitionFile,
    progress: &ProgressBar,
) -> Result<()> {
    let mut entries = part.read(dir)?.peekable();
    while entries.peek().is_some() {
        let mut page = Vec::new();
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && page.len() < PAGE_ENTRIES_MAX as usize
            && let Some((entry, size)) = entries.next().transpose()?
        {
            bytes += size;
            page.push(entry);
        }
        let count = page.len() as u64;
        space.write(page).await?;
        progress.inc(count);
    }
    Ok(())
}

async fn fill(space: &Destination, dir: &Path, manifest: &Manifest) -> Result<()> {
    space
        .raise_versions(manifest.partitions.iter().map(|part| part.version).max().unwrap_or_default())
        .await?;
    // Unique and unfinished indexes are declared after the load: entries older than such an index may violate it.
    for view in &manifest.types {
        space.declare(view, |index| !index.unique && index.state == IndexState::Ready).await?;
    }
    let progress = terminal::progress(manifest.entries());
    let loading = iter(&manifest.partitions).map(|part| load_partition(space, dir, part, &progress));
    loading.buffer_unordered(PARTITIONS_AT_ONCE).try_collect::<()>().await?;
    for view in &manifest.types {
        space.declare(view, |_| true).await?;
    }
    Ok(())
}

/// Waits until every index is built, and names those that failed.
async fn await_indexes(space: &Space) -> Result<()> {
    let _spinner = terminal::spinner("building indexes");
    loop {
        let types = space.types().await?;
        let indexes = || types.iter().flat_map(|view| view.indexes.iter().map(move |index| (view, index)));
        if indexes().all(|(_, index)| index.state != IndexState::Building) {
            for (view, index) in indexes().filter(|(_, index)| index.state == IndexState::Failed) {
                let cause = index.problem.as_deref().unwrap_or_default();
                terminal::note(format_args!(
                    "index `{}` of type `{}` has failed: {cause}",
                    index.name, view.name
                ));
            }
            return Ok(());
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

impl Restore {
    pub async fn run(self) -> Result<()> {
        let Self { dir, space, settings, flags } = self;
        let client = flags.connect().await?;
        let checking = terminal::spinner("checking the backup");
        let manifest = Manifest::load_checked(&dir)?;
        drop(checking);
        let name = space.unwrap_or_else(|| manifest.space.clone());
        let space = client.space(name.as_str());
        if none_if_code(space.describe().await, &[ErrorCode::SpaceNotFound])?
            .is_some_and(|view| !view.is_restoring())
        {
            return Err(already_exists(&name));
        }
        let settings = settings.over(manifest.settings.clone())?;
        if let Some(partitions) =
            settings.get("partitions").and_then(|count| PartitionCount::deserialize(count).ok())
        {
            manifest
                .types
                .iter()
                .try_for_each(|view| check_declaration(&view.declaration(), partitions))
                .map_err(|problem| {
                    Exit::BadInput.because(format!("{}; leave --partitions out", problem.detail))
                })?;
        }
        let destination = Destination::create(&client, &name, &settings).await?;
        let incomplete = format!("the space {name} is incomplete: {}", destination.remedy());
        fill(&destination, &dir, &manifest).await.with_context(|| incomplete.clone())?;
        // Indexes go on building by themselves, so the entries are kept even if this wait fails.
        let built = flags.wait_for("the building of indexes", await_indexes(&space)).await;
        destination.finish().await.context(incomplete)?;
        built?;
        let entries = manifest.entries();
        flags.report(
            &json!({"space": name, "entries": entries}),
            format_args!("restored {} into the space {name}", counted(entries, "entry")),
        )
    }
}
