//! The mapping file, which lets people and offline tools find a space's data.
//!
//! The metadata is the source of truth: the file is read back only to see whether it is stale. Every node
//! writes it, since its directory may or may not be shared.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tiergrid_api::{NodeName, PartitionId, SpaceName};

use crate::coordinator::metadata::{Metadata, Phase, Space};
use crate::replication::ReplicaKind;
use crate::{ClusterId, NodeId, Revision, SpaceId, files};

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Mapping {
    cluster: ClusterId,
    space: SpaceName,
    space_id: SpaceId,
    /// The metadata that it was written from.
    revision: Revision,
    partitions: Vec<MappedPartition>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct MappedPartition {
    id: PartitionId,
    replicas: Vec<MappedReplica>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct MappedReplica {
    node: NodeName,
    path: PathBuf,
    kind: ReplicaKind,
}

/// Writes the file if it is missing, damaged or stale. One that a node with newer metadata wrote is left
/// alone if this node's `metadata` may be behind.
pub fn write_if_stale(
    path: &Path,
    writer: NodeId,
    cluster: ClusterId,
    metadata: &Metadata,
    space: &Space,
    may_be_behind: bool,
) -> io::Result<()> {
    let partitions = space.each_partition().map(|(id, partition)| {
        let replicas = partition.in_phase(Phase::Voting).filter_map(|replica| {
            let node = metadata.name_of(replica.node)?.clone();
            Some(MappedReplica { node, path: metadata.path_of(space, id, replica), kind: replica.kind })
        });
        MappedPartition { id, replicas: replicas.collect() }
    });
    let name = space.name.clone();
    let revision = metadata.revision;
    let mapping =
        Mapping { cluster, space: name, space_id: space.id, revision, partitions: partitions.collect() };
    if let Ok(Some(found)) = files::load::<Mapping>(path)
        && found.cluster == cluster
        && (may_be_behind && found.revision > revision || Mapping { revision, ..found } == mapping)
    {
        return Ok(());
    }
    // Several nodes may write at once, so each has a file of its own to rename into place.
    let own = path.with_extension(format!("{writer}{}", files::UNFINISHED));
    files::save(&own, &mapping)?;
    std::fs::rename(&own, path).map_err(files::at(path))
}

/// Removes the file of a space that was dropped, unless a new space of that name has it by now.
pub fn remove(path: &Path, space: SpaceId) -> io::Result<()> {
    match files::load::<Mapping>(path) {
        Ok(Some(found)) if found.space_id == space => files::remove(path),
        _ => Ok(()),
    }
}
