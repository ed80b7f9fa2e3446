//! Making a separate cluster from copies of another's data directories.

use std::io;
use std::path::Path;

use tiergrid_api::{NodeName, SpaceName};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::node_file::NodeFile;
use crate::coordinator::metadata::machine;
use crate::{ClusterId, files, layout};

/// A stopped node's data directory that is about to leave its cluster.
pub struct Fork {
    file: NodeFile,
    /// The spaces whose files do not lie in the data directory, and so were not copied with it.
    pub spaces_elsewhere: Vec<SpaceName>,
    /// The members, each of which needs a copy.
    pub members: Vec<NodeName>,
}

impl Fork {
    /// Reads the directory, and changes nothing. Copies that are given the same `label` make one cluster.
    pub fn prepare(data: &Path, label: &str) -> io::Result<Self> {
        let no_member = || {
            let message = format!("{} is no data directory of a cluster's member", data.display());
            io::Error::new(io::ErrorKind::NotFound, message)
        };
        let mut file = files::load::<NodeFile>(&NodeFile::path(data))?.ok_or_else(no_member)?;
        let (_, metadata) = machine::load(&data.join(layout::METADATA))?.ok_or_else(no_member)?;
        // Repeating a fork with the same label must not give this copy a different cluster id.
        if file.fork.as_deref() != Some(label) {
            let old = file.cluster.ok_or_else(no_member)?;
            file.cluster = Some(xxh3_64_with_seed(label.as_bytes(), old.get()).into());
            file.fork = Some(label.to_owned());
            file.joined_at = None;
        }
        let elsewhere = metadata.spaces.values().filter(|space| {
            let storage = &space.settings.storage;
            storage.main_path.is_some() || storage.paths.is_some() || storage.mapping_dir.is_some()
        });
        let mut members: Vec<_> = metadata.nodes.values().map(|node| node.name.clone()).collect();
        members.sort();
        Ok(Self { file, spaces_elsewhere: elsewhere.map(|space| space.name.clone()).collect(), members })
    }

    /// The node whose directory it is.
    pub fn node(&self) -> &NodeName {
        &self.file.name
    }

    /// Saves the directory as a member of the new cluster, and returns that cluster's id.
    pub fn commit(&self, data: &Path) -> io::Result<ClusterId> {
        files::save(&NodeFile::path(data), &self.file)?;
        Ok(self.file.cluster.expect("it was given one"))
    }
}
