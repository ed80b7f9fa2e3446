//! Keeps every space's mapping file true.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_cluster::coordinator::{Metadata, Space, mapping};
use tiergrid_cluster::{SpaceId, files};
use tracing::warn;

use super::Host;

/// A file that is lost or changed is written again after this long at most.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// The files that were kept last time, and whether that worked.
type Kept = HashMap<SpaceId, (PathBuf, bool)>;

pub async fn keep(host: Arc<Host>) {
    let mut changes = host.cluster.watch();
    let mut kept = Kept::new();
    loop {
        let (metadata, keeper) = (changes.borrow_and_update().clone(), host.clone());
        kept = host.threads().files.run(move || keep_all(&keeper, &metadata, kept)).await;
        let _ = tokio::time::timeout(CHECK_INTERVAL, changes.changed()).await;
    }
}

fn keep_all(host: &Host, metadata: &Metadata, mut before: Kept) -> Kept {
    let keep_logged = |space: &Arc<Space>| {
        let path = space.mapping_file(&host.cluster.me().data);
        let outcome = keep_one(host, &path, metadata, space);
        if let (Err(error), true) = (&outcome, before.remove(&space.id).is_none_or(|(_, worked)| worked)) {
            warn!(space = %space.name, %error, "the mapping file cannot be written");
        }
        (space.id, (path, outcome.is_ok()))
    };
    let kept = metadata.spaces.values().map(keep_logged).collect();
    for (dropped, (path, _)) in before {
        if let Err(error) = mapping::remove(&path, dropped) {
            warn!(%error, "the mapping file of a dropped space cannot be removed");
        }
    }
    kept
}

fn keep_one(host: &Host, path: &std::path::Path, metadata: &Metadata, space: &Space) -> io::Result<()> {
    let identity = host.cluster.transport().identity();
    let (Some(dir), Some(cluster)) = (path.parent(), identity.cluster.get()) else { return Ok(()) };
    host.roots.admit(dir)?;
    files::create_dirs(dir)?;
    let coordinates = host.cluster.coordinator() == Some(identity.node)
        && host.cluster.metadata().revision == metadata.revision;
    mapping::keep(path, identity.node, *cluster, metadata, space, !coordinates)
}
