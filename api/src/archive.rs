//! Saving a space as an archive, and restoring it. The public names say "backup" for an archive.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Cursor, Declaration, EntryId, RestoreName, RoutingValue, Span, TypeName, Version};

/// An entry in a backup.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct SavedEntry {
    /// Its type.
    #[serde(rename = "type")]
    pub type_name: TypeName,
    /// Its id.
    pub id: EntryId,
    /// Its routing value, if the type has a routing field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing: Option<RoutingValue>,
    /// What was left of its lease.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease: Option<Span>,
    /// The document as text, so that every byte of it is kept.
    pub document: String,
}

impl SavedEntry {
    /// An entry of a type.
    pub fn new(type_name: TypeName, key: crate::EntryKey, lease: Option<Span>, document: String) -> Self {
        Self { type_name, id: key.id, routing: key.routing, lease, document }
    }
}

/// The body of `POST /v1/spaces/{space}/partitions/{id}/backup`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BackupRequest {
    /// The cursor of the page before. Without one, a new backup of the partition begins.
    pub cursor: Option<Cursor>,
}

/// Some of a partition's entries. All pages of one backup come from one snapshot.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct BackupPage {
    /// The partition's highest version in that snapshot.
    pub version: Version,
    /// The entries, by type and id.
    pub entries: Vec<SavedEntry>,
    /// The cursor for the next page, valid for a minute; `None` after the last page.
    pub cursor: Option<Cursor>,
}

/// The body of `POST /v1/spaces/{space}/restore`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RestoreRequest {
    /// The name of the restore that created the space, while that is unfinished.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<RestoreName>,
    /// Before anything is written, every partition's versions are raised above this one, and above those that
    /// the old cluster may have given out since.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub above: Option<Version>,
    /// Declarations, by type. They take effect before the entries are written.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub types: BTreeMap<TypeName, Declaration>,
    /// The entries to write.
    pub entries: Vec<SavedEntry>,
}
