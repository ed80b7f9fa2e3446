//! The settings of a space that say which tier holds what.

use serde::{Deserialize, Serialize};

use crate::{ByteSize, TypeName};

/// `storage.driver`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StorageDriver {
    /// A RocksDB for each replica.
    #[default]
    Disk,
    /// The off-heap arena: replicated, not persistent.
    Memory,
}

/// `storage.compression`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Compression {
    /// The default of the `memory` driver.
    None,
    /// Snappy.
    Snappy,
    /// The default of the `disk` driver.
    Lz4,
    /// Smallest, and slowest.
    Zstd,
}

/// `cache.policy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CachePolicy {
    /// The least recently used entries are only on disk.
    #[default]
    Lru,
    /// Every entry is in RAM too, and writes are refused when that is full.
    AllInCache,
}

/// The `cache` part of a space's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CacheSettings {
    /// Fixed at creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<CachePolicy>,
    /// The most entries cached on a node. It does not apply to `all_in_cache`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// How much of the cache is warmed after a start, in per cent. The default is 50.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(maximum = 100))]
    pub initial_load: Option<u8>,
    /// The types that it is warmed from. The default is all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub initial_load_types: Option<Vec<TypeName>>,
    /// Matching entries are loaded first and evicted last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hot: Option<Vec<HotRule>>,
}

/// One rule of `cache.hot`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct HotRule {
    /// The type.
    #[serde(rename = "type")]
    pub type_name: TypeName,
    /// A SQL condition. Without one, every entry of the type is hot.
    #[serde(rename = "where", default, skip_serializing_if = "Option::is_none")]
    pub condition: Option<String>,
}

/// The `off_heap_cache` part of a space's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct OffHeapCacheSettings {
    /// The cache's size on a node above which writes are refused. Setting it turns the cache on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<ByteSize>,
}
