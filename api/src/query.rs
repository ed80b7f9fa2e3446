//! Queries: the body that `T/read`, `take`, `count`, `clear`, `change` and `aggregate` share, and their replies.
//!
//! Values are raw JSON, so that numbers of any size stay exact. A *field path* is names joined by dots, such
//! as `a.b`; a name that has a dot or starts with a double quote is written in double quotes, as in SQL.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Change, Envelope, RoutingValue, Span};

/// The body of a query. Each call refuses the fields that mean nothing to it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct QueryRequest {
    /// An object; each field given must be equal.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Object>))]
    pub template: Option<Box<RawValue>>,
    /// A SQL condition.
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    pub condition: Option<String>,
    /// A value for each `?` of the condition.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<Value>))]
    pub params: Vec<Box<RawValue>>,
    /// Restricts the query to one routing value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub routing: Option<RoutingValue>,
    /// The field paths to return; whole documents without it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub select: Option<Vec<String>>,
    /// Field paths; a leading `-` descends. Ties, and all entries without it, go by id.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub order_by: Vec<String>,
    /// The most entries or rows to return.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(minimum = 1, maximum = 10000))]
    pub limit: Option<u64>,
    /// The cursor of the previous page.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<Cursor>,
    /// How long a read or take waits for a first match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wait: Option<Span>,
    /// Makes a take hide its entries from other takes for this long, instead of removing them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold: Option<Span>,
    /// What `T/change` does to each match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change: Option<Change>,
    /// The field paths whose values make a group of `T/aggregate`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub group_by: Vec<String>,
    /// The columns of `T/aggregate` by name, such as `count(*)` or `avg(delay)`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub aggregates: BTreeMap<String, String>,
    /// Adds an [`Explain`] to the reply.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub explain: bool,
    /// Makes a read or take give each entry's remaining lease.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub leases: bool,
}

/// The position where a paged read continues. It is opaque to clients, and valid on any node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Cursor(pub String);

/// The reply of `POST T/read` and `POST T/take`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Page<V> {
    /// This page's entries. A page may be short, even empty, and still not be the last.
    pub entries: Vec<Envelope<V>>,
    /// Where the next page starts; `None` after the last.
    pub cursor: Option<Cursor>,
    /// Present if the query asked for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub explain: Option<Explain>,
}

/// What a query examined. `cache`, `off_heap` and `disk` add up to `scanned`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Explain {
    /// The names of the indexes that any partition used.
    pub indexes: Vec<String>,
    /// The rows examined.
    pub scanned: u64,
    /// Those whose document came from the entry cache.
    pub cache: u64,
    /// Those that came from the off-heap arena.
    pub off_heap: u64,
    /// Those that came from RocksDB, whether or not it had them in memory.
    pub disk: u64,
    /// Those for which an index had all that was needed, so that no document was read.
    #[serde(default)]
    pub index_only: u64,
}

impl Explain {
    /// Adds what another part of the query examined.
    pub fn add(&mut self, other: Self) {
        self.indexes.extend(other.indexes);
        self.indexes.sort();
        self.indexes.dedup();
        self.scanned += other.scanned;
        self.cache += other.cache;
        self.off_heap += other.off_heap;
        self.disk += other.disk;
        self.index_only += other.index_only;
    }
}

/// The reply of `T/count`, `T/clear` and `T/change`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct CountReply {
    /// How many entries matched, were removed or were changed.
    pub count: u64,
    /// Present if the query asked for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub explain: Option<Explain>,
}

/// The reply of `T/aggregate`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct RowsReply<R> {
    /// An object for each group, with a member for each `group_by` path and each aggregate.
    pub rows: Vec<R>,
    /// Present if the query asked for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub explain: Option<Explain>,
}
