//! Keeps every space's mapping file up to date. Each space has a task of its own, since its path may hang.

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_cluster::coordinator::{Metadata, Space, mapping};
use tiergrid_cluster::files;
use tiergrid_cluster::replication::{Tenant, timing};
use tracing::warn;

use super::Host;

/// A file that is lost or changed is written again after this long at most.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

pub async fn keep(host: Arc<Host>) {
    let mut changes = host.cluster.watch();
    let mut kept = HashSet::new();
    loop {
        let metadata = changes.borrow_and_update().clone();
        for space in metadata.spaces.values().filter(|space| !kept.contains(&space.id)) {
            tokio::spawn(keep_until_dropped(host.clone(), space.clone()));
        }
        kept = metadata.spaces.values().map(|space| space.id).collect();
        if changes.changed().await.is_err() {
            return;
        }
    }
}

async fn keep_until_dropped(host: Arc<Host>, first: Arc<Space>) {
    let pool = host.threads().files.of(Tenant::Space(first.id));
    let mut changes = host.cluster.watch();
    let path = first.mapping_file(&host.cluster.me().data);
    let mut last_write_ok = true;
    loop {
        let metadata = changes.borrow_and_update().clone();
        let Some(space) = metadata.spaces.get(&first.name).filter(|now| now.id == first.id).cloned() else {
            break;
        };
        let host = host.clone();
        let path = path.clone();
        let outcome = pool.run(move || write(&host, &path, &metadata, &space)).await;
        if let (Err(error), true) = (&outcome, last_write_ok) {
            warn!(space = %first.name, %error, "the mapping file cannot be written");
        }
        last_write_ok = outcome.is_ok();
        let _ = tokio::time::timeout(timing::until_next(CHECK_INTERVAL), changes.changed()).await;
    }
    if let Err(error) = pool.run(move || mapping::remove(&path, first.id)).await {
        warn!(%error, "the mapping file of a dropped space cannot be removed");
    }
}

fn write(host: &Host, path: &Path, metadata: &Metadata, space: &Space) -> io::Result<()> {
    let identity = host.cluster.transport().identity();
    let (Some(dir), Some(cluster)) = (path.parent(), identity.cluster.get()) else { return Ok(()) };
    host.roots.admit(dir)?;
    files::create_dirs(dir)?;
    let coordinates = host.cluster.coordinator() == Some(identity.node)
        && host.cluster.metadata().revision == metadata.revision;
    mapping::write_if_stale(path, identity.node, *cluster, metadata, space, !coordinates)
}
