//! Independent writes and deletes that share one request: `POST /v1/spaces/{space}/batch`.
//!
//! A batch is not atomic: each operation means what the single call means, and succeeds or fails alone.
//! The types are flat, because serde cannot read a raw JSON value inside a tagged or flattened one.

use serde::{Deserialize, Serialize};

use crate::{
    EntryId, ErrorCode, IdempotencyKey, Precondition, Problem, RoutingValue, Span, TypeName, Version,
};

/// The most operations in one batch.
pub const BATCH_OPERATIONS_MAX: usize = 10_000;

/// The body of a batch. `V` is a document, usually a raw JSON value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct BatchRequest<V> {
    /// At most 10,000.
    pub operations: Vec<BatchOperation<V>>,
}

/// Which single call an operation stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum BatchVerb {
    /// `PUT T/entries/{id}`.
    Write,
    /// `DELETE T/entries/{id}`.
    Delete,
}

/// One write or delete of a batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct BatchOperation<V> {
    /// What to do.
    pub op: BatchVerb,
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
    pub value: Option<V>,
    /// As `If-Match: "7"`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub if_version: Option<Version>,
    /// `true` as `If-Match: *`, `false` as `If-None-Match: *`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub if_exists: Option<bool>,
    /// As `?lease=` of a write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease: Option<Span>,
    /// As `Idempotency-Key`, so that a repeat may go alone or in another batch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<IdempotencyKey>,
}

impl<V> BatchOperation<V> {
    /// The condition that `if_version` or `if_exists` states.
    pub fn precondition(&self) -> Result<Precondition, Problem> {
        Precondition::from_fields(self.if_version, self.if_exists)
    }
}

/// The reply to a batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BatchReply<V> {
    /// One for each operation, in the request's order.
    pub results: Vec<BatchResult<V>>,
}

/// How one operation ended: with `version`, or with `code` and `detail`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BatchResult<V> {
    /// The version that a write made, or that a delete removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
    /// Whether a write made a new entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created: Option<bool>,
    /// The document that a delete removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<V>,
    /// The kind of failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<ErrorCode>,
    /// The failure's cause and remedy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

impl<V> BatchResult<V> {
    /// The result of a write.
    pub fn written(version: Version, created: bool) -> Self {
        Self { version: Some(version), created: Some(created), value: None, code: None, detail: None }
    }

    /// The result of a delete.
    pub fn deleted(version: Version, value: V) -> Self {
        Self { version: Some(version), created: None, value: Some(value), code: None, detail: None }
    }

    /// The result of an operation that failed.
    pub fn failed(Problem { code, detail }: Problem) -> Self {
        Self { version: None, created: None, value: None, code: Some(code), detail: Some(detail) }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::value::RawValue;

    use super::*;
    use crate::json::parse_body;

    #[test]
    fn a_batch_borrows_its_documents_as_they_were_sent() {
        let body = br#"{"operations":[
            {"op":"write","type":"t","id":7,"value":{"n": 1.0},"if_exists":false,"key":"k"},
            {"op":"delete","type":"t","id":"8","if_version":3}]}"#;
        let batch: BatchRequest<&RawValue> = parse_body(body).unwrap();
        let [write, delete] = &batch.operations[..] else { panic!("two operations") };
        assert_eq!(write.value.unwrap().get(), r#"{"n": 1.0}"#);
        assert_eq!(write.precondition(), Ok(Precondition::Absent));
        assert_eq!(delete.precondition(), Ok(Precondition::Version(Version(3))));
    }
}
