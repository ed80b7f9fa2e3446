//! Changing part of an entry, or its lease.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::Span;

/// The body of `POST T/entries/{id}/change`. Its parts are keyed by field path, and happen in this order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Change {
    /// A template that the entry must match first.
    #[serde(rename = "if", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "openapi", schema(value_type = Option<Object>))]
    pub only_if: Option<Box<RawValue>>,
    /// Gives fields these values.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = BTreeMap<String, Value>))]
    pub set: BTreeMap<String, Box<RawValue>>,
    /// Removes fields.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unset: Vec<String>,
    /// Adds these numbers. A missing or null field counts as 0.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = BTreeMap<String, f64>))]
    pub increment: BTreeMap<String, Box<RawValue>>,
    /// Adds each value as one element at the end of an array. A missing or null field counts as empty.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = BTreeMap<String, Value>))]
    pub append: BTreeMap<String, Box<RawValue>>,
    /// Removes every element that equals the value from an array.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[cfg_attr(feature = "openapi", schema(value_type = BTreeMap<String, Value>))]
    pub remove: BTreeMap<String, Box<RawValue>>,
}

/// The body of `PUT T/entries/{id}/lease`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct LeaseRequest {
    /// How long the entry lives from now.
    pub lease: Span,
}
