//! The settings of a space.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::limits::BACKUPS_MAX;
use crate::{ByteSize, CacheSettings, Compression, OffHeapCacheSettings, StorageDriver};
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

    /// The default number of backups in a cluster of `nodes` nodes.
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
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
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
    /// Which entries are also in RAM.
    pub cache: CacheSettings,
    /// Whether indexed fields are also in the arena.
    pub off_heap_cache: OffHeapCacheSettings,
}

/// The `storage` part of [`SpaceSettings`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StorageSettings {
    /// What holds the entries.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub driver: Option<StorageDriver>,
    /// For `memory`: the bytes on a node above which writes are refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_threshold: Option<ByteSize>,
    /// An update in the arena stays in its block unless that wastes more than this. The default is 50.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub update_threshold: Option<ByteSize>,
    /// The size of RocksDB's blocks. The default is 8 KiB.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub block_size: Option<ByteSize>,
    /// Whether RocksDB keeps this space's data blocks in the block cache. The default is `true`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub use_cache: Option<bool>,
    /// How RocksDB's blocks, or the arena's values, are compressed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,
    /// RocksDB options, as `name=value;name=value`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub db_options: Option<String>,
    /// RocksDB column family options, as `name=value;name=value`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column_family_options: Option<String>,
    /// With `false`, a replica starts empty and refills from its peers. The default is `true`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistent: Option<bool>,
    /// With `false`, a write is acknowledged once a majority's operating systems have it. The default is `true`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fsync: Option<bool>,
    /// The directory beneath which the replicas' directories are made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<String>))]
    pub main_path: Option<PathBuf>,
    /// A directory for each data replica.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paths: Option<StoragePaths>,
    /// Where the mapping file is kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<String>))]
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
        self.is_in_memory() || self.storage.persistent == Some(false)
    }

    /// Whether the driver is `memory`.
    pub fn is_in_memory(&self) -> bool {
        self.storage.driver == Some(StorageDriver::Memory)
    }

    /// `storage.compression`, or the driver's default.
    pub fn compression(&self) -> Compression {
        self.storage.compression.unwrap_or(if self.is_in_memory() {
            Compression::None
        } else {
            Compression::Lz4
        })
    }

    /// `storage.block_size`, or its default.
    pub fn block_size(&self) -> ByteSize {
        self.storage.block_size.unwrap_or(ByteSize(8 << 10))
    }

    /// `storage.update_threshold`, or its default.
    pub fn update_threshold(&self) -> ByteSize {
        self.storage.update_threshold.unwrap_or(ByteSize(50))
    }

    /// `cache.initial_load`, or its default.
    pub fn initial_load(&self) -> u8 {
        self.cache.initial_load.unwrap_or(50)
    }

    /// Refuses a setting that would have no effect under the driver.
    fn check_driver(&self) -> Result<(), Problem> {
        let storage = &self.storage;
        let in_memory = self.is_in_memory();
        let uses_arena = in_memory || self.off_heap_cache.threshold.is_some();
        let only_on_disk = [
            ("storage.persistent", storage.persistent == Some(true)),
            ("storage.fsync", storage.fsync == Some(true)),
            ("storage.main_path", storage.main_path.is_some()),
            ("storage.paths", storage.paths.is_some()),
            ("storage.block_size", storage.block_size.is_some()),
            ("storage.use_cache", storage.use_cache.is_some()),
            ("storage.db_options", storage.db_options.is_some()),
            ("storage.column_family_options", storage.column_family_options.is_some()),
            ("cache", self.cache != CacheSettings::default()),
            ("off_heap_cache", self.off_heap_cache.threshold.is_some()),
        ];
        let only_in_memory = [
            ("storage.memory_threshold", storage.memory_threshold.is_some()),
            ("storage.update_threshold", storage.update_threshold.is_some() && !uses_arena),
        ];
        let (unfit, needed) =
            if in_memory { (&only_on_disk[..], "disk") } else { (&only_in_memory[..], "memory") };
        match unfit.iter().find(|(_, given)| *given) {
            Some((name, _)) => Err(Problem::invalid(format!(
                "`{name}` needs the `{needed}` driver: leave it out, or change `storage.driver`"
            ))),
            None => Ok(()),
        }
    }

    /// Whether a write is acknowledged only once it is on the disks of a majority.
    pub fn syncs(&self) -> bool {
        self.storage.fsync != Some(false)
    }

    /// Whether every node sees the replicas' directories.
    pub fn is_central(&self) -> bool {
        self.storage.central == Some(true)
    }

    /// Checks that the settings agree with each other and with the number of backups.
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
        refuse_if(
            !(256..=4 << 20).contains(&self.block_size().0),
            "`storage.block_size` must be from 256 to 4m",
        )?;
        refuse_if(self.initial_load() > 100, "`cache.initial_load` is in per cent: give 0 to 100")?;
        refuse_if(self.cache.size == Some(0), "`cache.size` must be at least 1")?;
        refuse_if(
            self.cache.hot.as_ref().is_some_and(|rules| rules.len() > 64),
            "`cache.hot` may have at most 64 rules",
        )?;
        self.check_driver()?;
        main_path.iter().try_for_each(|path| check_directory("storage.main_path", path))?;
        mapping_dir.iter().try_for_each(|path| check_directory("storage.mapping_dir", path))?;
        paths.iter().try_for_each(|paths| paths.check(self.partitions.unwrap_or_default(), backups.copies()))
    }

    /// The settings of an existing space after a `PUT` of `asked`.
    pub fn updated_by(&self, asked: &Self) -> Result<Self, Problem> {
        let now = &self.storage;
        let new = &asked.storage;
        fixed("partitions", &self.partitions.unwrap_or_default(), asked.partitions.as_ref())?;
        fixed("storage.persistent", &!self.is_volatile(), new.persistent.as_ref())?;
        fixed("storage.fsync", &self.syncs(), new.fsync.as_ref())?;
        fixed("storage.central", &self.is_central(), new.central.as_ref())?;
        fixed("storage.main_path", &now.main_path, new.main_path.is_some().then_some(&new.main_path))?;
        fixed("storage.paths", &now.paths, new.paths.is_some().then_some(&new.paths))?;
        fixed(
            "storage.mapping_dir",
            &now.mapping_dir,
            new.mapping_dir.is_some().then_some(&new.mapping_dir),
        )?;
        fixed("storage.driver", &now.driver.unwrap_or_default(), new.driver.as_ref())?;
        fixed("storage.update_threshold", &self.update_threshold(), new.update_threshold.as_ref())?;
        fixed("storage.block_size", &self.block_size(), new.block_size.as_ref())?;
        fixed("storage.use_cache", &now.use_cache.unwrap_or(true), new.use_cache.as_ref())?;
        fixed("storage.compression", &self.compression(), new.compression.as_ref())?;
        fixed("storage.db_options", &now.db_options, new.db_options.is_some().then_some(&new.db_options))?;
        let options = &new.column_family_options;
        fixed(
            "storage.column_family_options",
            &now.column_family_options,
            options.is_some().then_some(options),
        )?;
        fixed("cache.policy", &self.cache.policy.unwrap_or_default(), asked.cache.policy.as_ref())?;
        let off_heap = asked.off_heap_cache.threshold;
        fixed("off_heap_cache", &self.off_heap_cache.threshold.is_some(), off_heap.map(|_| &true))?;
        let mut updated = self.clone();
        let cache = &mut updated.cache;
        let new_cache = asked.cache.clone();
        cache.size = new_cache.size.or(cache.size);
        cache.initial_load = new_cache.initial_load.or(cache.initial_load);
        cache.initial_load_types = new_cache.initial_load_types.or(cache.initial_load_types.take());
        cache.hot = new_cache.hot.or(cache.hot.take());
        updated.storage.memory_threshold = new.memory_threshold.or(now.memory_threshold);
        updated.off_heap_cache.threshold = off_heap.or(self.off_heap_cache.threshold);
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
        all.storage.driver.get_or_insert_default();
        all.storage.compression = Some(self.compression());
        if self.is_in_memory() {
            all.storage.update_threshold = Some(self.update_threshold());
        } else {
            all.storage.fsync = Some(self.syncs());
            all.storage.block_size = Some(self.block_size());
            all.storage.use_cache.get_or_insert(true);
            all.cache.policy.get_or_insert_default();
            all.cache.initial_load = Some(self.initial_load());
        }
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

impl SpaceView {
    /// The member that marks a space whose restore is not finished.
    pub const RESTORING: &str = "restoring";

    /// Whether a restore has created the space and is not finished. Until then the space serves no client.
    pub fn is_restoring(&self) -> bool {
        self.other.get(Self::RESTORING).is_some_and(|mark| mark == true)
    }
}

/// The reply of `GET /v1/spaces`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpaceList {
    /// Every space, by name.
    pub spaces: Vec<SpaceView>,
}
