//! The settings of a space.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::limits::BACKUPS_MAX;
use crate::{ErrorCode, PartitionCount, Problem, SpaceName, StoragePaths, check_directory};

/// How many replicas a partition has beside its primary: 0 to 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct Backups(u8);

impl Backups {
    /// The number.
    pub fn get(self) -> u8 {
        self.0
    }

    /// How many replicas of a partition hold its data.
    pub fn copies(self) -> usize {
        usize::from(self.0) + 1
    }

    /// How many witnesses a partition has. Two voters survive no failure, so one backup comes with one.
    pub fn witnesses(self) -> usize {
        usize::from(self.0 == 1)
    }

    /// How many nodes it takes to hold a partition.
    pub fn nodes_needed(self) -> usize {
        self.copies() + self.witnesses()
    }

    /// What a space that states no number gets in a cluster of so many nodes.
    pub fn default_for(nodes: usize) -> Self {
        Self(if nodes < 3 { 0 } else { 2 })
    }
}

impl TryFrom<u64> for Backups {
    type Error = Problem;

    fn try_from(count: u64) -> Result<Self, Problem> {
        match u8::try_from(count) {
            Ok(count @ 0..=BACKUPS_MAX) => Ok(Self(count)),
            _ => Err(Problem::invalid(format!("`backups` must be from 0 to {BACKUPS_MAX}, not {count}"))),
        }
    }
}

impl From<Backups> for u64 {
    fn from(count: Backups) -> Self {
        count.0.into()
    }
}

/// The body of `PUT /v1/spaces/{space}`.
///
/// A setting that is left out takes its default in a new space, and stays as it is in an existing one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SpaceSettings {
    /// Fixed at creation. The default is 8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partitions: Option<PartitionCount>,
    /// The default is 2; below three nodes it is 0, until the third joins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backups: Option<Backups>,
    /// Where and how the entries are stored.
    pub storage: StorageSettings,
}

/// The `storage` part of [`SpaceSettings`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StorageSettings {
    /// With `false`, a replica starts empty and refills from its peers. The default is `true`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistent: Option<bool>,
    /// With `false`, a write is acknowledged once a majority's operating systems have it. The default is `true`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fsync: Option<bool>,
    /// The directory beneath which the replicas' directories are made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub main_path: Option<PathBuf>,
    /// A directory for each data replica.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paths: Option<StoragePaths>,
    /// Where the mapping file is kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mapping_dir: Option<PathBuf>,
    /// Whether every node sees the same paths, so that a replica moves without being copied.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub central: Option<bool>,
}

/// Refuses to change a setting that is fixed at creation.
fn fixed<T: PartialEq>(name: &str, in_force: &T, asked: Option<&T>) -> Result<(), Problem> {
    if asked.is_none_or(|asked| asked == in_force) {
        return Ok(());
    }
    let detail = format!(
        "the space exists with another `{name}`, which is fixed at creation: leave it out, or drop the space"
    );
    Err(Problem::new(ErrorCode::Conflict, detail))
}

impl SpaceSettings {
    /// Whether a replica loses its entries when its node stops.
    pub fn is_volatile(&self) -> bool {
        self.storage.persistent == Some(false)
    }

    /// Whether a write is acknowledged only once it is on the disks of a majority.
    pub fn syncs(&self) -> bool {
        self.storage.fsync != Some(false)
    }

    /// Whether every node sees the replicas' directories.
    pub fn is_central(&self) -> bool {
        self.storage.central == Some(true)
    }

    /// Checks that the settings agree with each other, in a space that has so many backups.
    pub fn check(&self, backups: Backups) -> Result<(), Problem> {
        let StorageSettings { main_path, paths, mapping_dir, .. } = &self.storage;
        let refuse_if =
            |wrong: bool, detail: &str| if wrong { Err(Problem::invalid(detail)) } else { Ok(()) };
        refuse_if(
            self.is_volatile() && backups.witnesses() > 0,
            "`backups` of 1 needs a persistent space, since its witness keeps the log on disk: use 0 or 2",
        )?;
        refuse_if(
            main_path.is_some() && (paths.is_some() || mapping_dir.is_some()),
            "`storage.main_path` cannot go with `storage.paths` or `storage.mapping_dir`: give it alone, or those",
        )?;
        refuse_if(
            self.is_central() && main_path.is_none() && paths.is_none(),
            "`storage.central` needs `storage.main_path` or `storage.paths` on storage that every node sees",
        )?;
        refuse_if(
            self.is_central() && (self.is_volatile() || !self.syncs()),
            "`storage.central` needs a persistent space with `fsync`, since another node takes over what is on the disk",
        )?;
        main_path.iter().try_for_each(|path| check_directory("storage.main_path", path))?;
        mapping_dir.iter().try_for_each(|path| check_directory("storage.mapping_dir", path))?;
        paths.iter().try_for_each(|paths| paths.check(self.partitions.unwrap_or_default(), backups.copies()))
    }

    /// The settings of an existing space after a `PUT` of `asked`.
    pub fn updated_by(&self, asked: &Self) -> Result<Self, Problem> {
        let (now, new) = (&self.storage, &asked.storage);
        fixed("partitions", &self.partitions.unwrap_or_default(), asked.partitions.as_ref())?;
        fixed("storage.persistent", &now.persistent.unwrap_or(true), new.persistent.as_ref())?;
        fixed("storage.fsync", &self.syncs(), new.fsync.as_ref())?;
        fixed("storage.central", &self.is_central(), new.central.as_ref())?;
        fixed("storage.main_path", &now.main_path, new.main_path.is_some().then_some(&new.main_path))?;
        fixed("storage.paths", &now.paths, new.paths.is_some().then_some(&new.paths))?;
        fixed(
            "storage.mapping_dir",
            &now.mapping_dir,
            new.mapping_dir.is_some().then_some(&new.mapping_dir),
        )?;
        let mut updated = self.clone();
        updated.backups = asked.backups.or(self.backups);
        Ok(updated)
    }

    /// The settings with their defaults filled in, for a description of the space.
    #[must_use]
    pub fn in_force(&self, backups: Backups) -> Self {
        let mut all = self.clone();
        all.partitions.get_or_insert_default();
        all.backups = Some(backups);
        all.storage.persistent = Some(!self.is_volatile());
        all.storage.fsync = Some(self.syncs());
        all.storage.central = Some(self.is_central());
        all
    }
}

/// A space with the settings in force.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpaceView {
    /// The space's name.
    pub name: SpaceName,
    /// How many partitions it has.
    pub partitions: PartitionCount,
    /// How many backups each partition has.
    pub backups: Backups,
    /// The other settings, as the node wrote them.
    #[serde(flatten)]
    pub other: serde_json::Map<String, serde_json::Value>,
}

/// The reply of `GET /v1/spaces`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpaceList {
    /// Every space, by name.
    pub spaces: Vec<SpaceView>,
}
