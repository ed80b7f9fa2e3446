//! Entries, and the calls that write or read several.

use std::str::FromStr;

use serde::de::value::MapAccessDeserializer;
use serde::de::{IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::json::unknown_name;
use crate::{EntryId, EntryKey, ErrorCode, Problem, RoutingValue, Span, Version};

/// A document with its identity and version.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Envelope<V> {
    /// The entry's id.
    pub id: EntryId,
    /// Its routing value, if the type has a routing field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing: Option<RoutingValue>,
    /// Its version.
    pub version: Version,
    /// What is left of its lease, if it has one and the query asked for `leases`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease: Option<Span>,
    /// The document.
    pub value: V,
}

/// The condition that the existing entry must meet for a write to be applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Precondition {
    /// No condition.
    #[default]
    None,
    /// The entry must not exist: `If-None-Match: *`.
    Absent,
    /// The entry must exist: `If-Match: *`.
    Present,
    /// The entry must have this version: `If-Match: "7"`.
    Version(Version),
}

impl Precondition {
    /// The condition that the fields `if_version` and `if_exists` of an operation state.
    pub fn from_fields(if_version: Option<Version>, if_exists: Option<bool>) -> Result<Self, Problem> {
        match (if_version, if_exists) {
            (None, None) => Ok(Self::None),
            (None, Some(true)) => Ok(Self::Present),
            (None, Some(false)) => Ok(Self::Absent),
            (Some(version), None) => Ok(Self::Version(version)),
            (Some(_), Some(_)) => Err(Problem::invalid("give `if_version` or `if_exists`, not both")),
        }
    }
}

/// How fresh a read must be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Consistency {
    /// Linearizable, on the primary, trusting only that clocks run at about the same rate.
    #[default]
    Lease,
    /// Linearizable, trusting no clock.
    Quorum,
    /// From any replica, perhaps stale.
    Any,
}

impl Consistency {
    /// The value of the `consistency` parameter.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Lease => "lease",
            Self::Quorum => "quorum",
            Self::Any => "any",
        }
    }
}

impl FromStr for Consistency {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let all = [Self::Lease, Self::Quorum, Self::Any];
        let found = all.into_iter().find(|level| level.as_str() == text);
        found.ok_or_else(|| Problem::invalid(unknown_name("consistency", text, &all.map(Self::as_str))))
    }
}

/// Where a document was read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Tier {
    /// The entry cache.
    Cache,
    /// The off-heap arena.
    OffHeap,
    /// RocksDB, whether or not it had the block in memory.
    Disk,
}

impl Tier {
    /// The value of the `Tiergrid-Tier` header.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Cache => "cache",
            Self::OffHeap => "off-heap",
            Self::Disk => "disk",
        }
    }
}

/// The reply to a `PUT` of one entry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct WriteReply {
    /// The entry's id.
    pub id: EntryId,
    /// Its new version.
    pub version: Version,
}

/// The reply of `POST T/entries`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BulkReply {
    /// How many documents were written.
    pub written: u64,
    /// Each document's id, in the request's order; `None` where `errors` has the reason.
    pub ids: Vec<Option<EntryId>>,
    /// The documents that were not written, or whose outcome is unknown.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<BulkError>,
}

/// Why one document of a bulk write failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BulkError {
    /// The document's place in the request, from 0.
    pub index: usize,
    /// The kind of failure.
    pub code: ErrorCode,
    /// The cause and the remedy.
    pub detail: String,
}

/// The body of `POST T/get`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct GetRequest {
    /// The entries to fetch. In JSON each is an id, or an object with `id` and `routing`.
    #[serde(deserialize_with = "ids_or_keys")]
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<crate::schema::IdOrKey>))]
    pub ids: Vec<EntryKey>,
}

fn ids_or_keys<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<EntryKey>, D::Error> {
    struct IdOrKey(EntryKey);
    struct Either;

    fn bare<'de, E: serde::de::Error>(id: impl IntoDeserializer<'de, E>) -> Result<EntryKey, E> {
        Ok(EntryKey { id: EntryId::deserialize(id.into_deserializer())?, routing: None })
    }

    impl<'de> Visitor<'de> for Either {
        type Value = EntryKey;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("an id, or an object with `id` and `routing`")
        }

        fn visit_str<E: serde::de::Error>(self, id: &str) -> Result<EntryKey, E> {
            bare(id)
        }

        fn visit_i64<E: serde::de::Error>(self, id: i64) -> Result<EntryKey, E> {
            bare(id)
        }

        fn visit_u64<E: serde::de::Error>(self, id: u64) -> Result<EntryKey, E> {
            bare(id)
        }

        fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<EntryKey, A::Error> {
            EntryKey::deserialize(MapAccessDeserializer::new(map))
        }
    }

    impl<'de> Deserialize<'de> for IdOrKey {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            deserializer.deserialize_any(Either).map(Self)
        }
    }

    Ok(Vec::<IdOrKey>::deserialize(deserializer)?.into_iter().map(|key| key.0).collect())
}

/// The reply of `POST T/get`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct GetReply<V> {
    /// The entries in the request's order; `None` for a missing one.
    pub entries: Vec<Option<Envelope<V>>>,
}
