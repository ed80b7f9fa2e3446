//! Operations in one partition that all happen or none: `POST /v1/spaces/{space}/transactions`.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Change, EntryId, RoutingValue, Span, TypeName, Version};

/// The body of a transaction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct TransactionRequest {
    /// Each sees what the earlier ones did.
    pub operations: Vec<TransactionOperation>,
}

/// What one operation of a transaction does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum TransactionVerb {
    /// Reads the entry, which may be missing.
    Get,
    /// Stores `value`.
    Write,
    /// Applies `change`. The entry must exist.
    Change,
    /// Removes the entry, which must exist.
    Delete,
    /// Only tests the conditions; with none, that the entry exists.
    Check,
}

/// One operation of a transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TransactionOperation {
    /// What to do.
    pub op: TransactionVerb,
    /// The entry's type.
    #[serde(rename = "type")]
    pub type_name: TypeName,
    /// The entry's id.
    pub id: EntryId,
    /// Its routing value, as `?routing=`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub routing: Option<RoutingValue>,
    /// The document of a write.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Object>))]
    pub value: Option<Box<RawValue>>,
    /// The lease of a write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease: Option<Span>,
    /// What a change does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change: Option<Change>,
    /// As `If-Match: "7"`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub if_version: Option<Version>,
    /// `true` as `If-Match: *`, `false` as `If-None-Match: *`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub if_exists: Option<bool>,
    /// A template that the entry must match.
    #[serde(rename = "if", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Object>))]
    pub only_if: Option<Box<RawValue>>,
}

impl TransactionOperation {
    /// An operation with none of the optional fields.
    pub fn new(op: TransactionVerb, type_name: TypeName, id: EntryId) -> Self {
        Self {
            op,
            type_name,
            id,
            routing: None,
            value: None,
            lease: None,
            change: None,
            if_version: None,
            if_exists: None,
            only_if: None,
        }
    }
}

/// The reply to a transaction that happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TransactionReply<V> {
    /// One for each operation; `None` where a get or check found no entry.
    pub results: Vec<Option<TransactionResult<V>>>,
}

/// The entry that one operation read, wrote or removed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TransactionResult<V> {
    /// The entry's id.
    pub id: EntryId,
    /// Its routing value, if the type has a routing field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub routing: Option<RoutingValue>,
    /// The version that was read, made or removed.
    pub version: Version,
    /// The document, for a get, change or delete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<V>,
}
