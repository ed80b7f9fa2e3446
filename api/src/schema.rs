//! The JSON Schemas of the wire types that implement serde's traits by hand. The others derive theirs.

use serde_json::{Value, json};
use utoipa::openapi::schema::{ArrayBuilder, KnownFormat, ObjectBuilder, OneOfBuilder, SchemaFormat, Type};
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use crate::RestoreName;
use crate::limits::{BACKUPS_MAX, ID_BYTES_MAX, IDEMPOTENCY_KEY_BYTES_MAX, NAME_BYTES_MAX, PARTITIONS_MAX};
use crate::{Backups, ByteSize, EntryId, EntryKey, ErrorCode, IdempotencyKey, NodeName, PartitionCount};
use crate::{RoutingValue, SpaceName, Span, StoragePaths, Timestamp, TypeName};

/// Stands for any JSON object where a type is generic over its documents.
pub struct Document;

/// An entry's id, or its id with its routing value.
#[derive(ToSchema)]
#[serde(untagged)]
pub enum IdOrKey {
    /// For a type with no routing field.
    Id(EntryId),
    /// For any type.
    Key(EntryKey),
}

macro_rules! schemas {
    ($($name:ident = $schema:expr;)*) => {$(
        impl PartialSchema for $name {
            fn schema() -> RefOr<Schema> {
                $schema.into()
            }
        }

        impl ToSchema for $name {}
    )*};
}

fn of(kind: Type) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(kind)
}

fn text(pattern: impl Into<String>, example: &str) -> ObjectBuilder {
    of(Type::String).pattern(Some(pattern)).examples([example])
}

fn name(example: &str) -> ObjectBuilder {
    text("^[A-Za-z0-9_][A-Za-z0-9_.-]*$", example).max_length(Some(NAME_BYTES_MAX))
}

fn key(description: &str) -> OneOfBuilder {
    let text = of(Type::String).min_length(Some(1)).max_length(Some(ID_BYTES_MAX));
    let description =
        format!("{description} An integer stands for its decimal text, and a reply has the text.");
    OneOfBuilder::new().item(text).item(of(Type::Integer)).description(Some(description))
}

fn list(items: impl Into<RefOr<Schema>>) -> ArrayBuilder {
    ArrayBuilder::new().items(items.into())
}

fn codes() -> impl Iterator<Item = Value> {
    ErrorCode::ALL.iter().filter(|code| **code != ErrorCode::Unrecognized).map(|code| json!(code))
}

schemas! {
    Document = of(Type::Object).description(Some("Any JSON object."));
    SpaceName = name("shop");
    TypeName = name("order");
    NodeName = name("n1");
    RestoreName = name("7f3c9a2e");
    EntryId = key("An entry's id.");
    RoutingValue = key("The value of a type's routing field.");
    IdempotencyKey = text("^[ -~]+$", "7f3c9a2e").max_length(Some(IDEMPOTENCY_KEY_BYTES_MAX));
    ErrorCode = of(Type::String).enum_values(Some(codes()));
    PartitionCount = of(Type::Integer).minimum(Some(1)).maximum(Some(PARTITIONS_MAX));
    Backups = of(Type::Integer).minimum(Some(0)).maximum(Some(BACKUPS_MAX));
    Span = text(r"^[0-9]+(\.[0-9]+)?(ms|s|m|h|d)$", "30s").description(Some("A length of time."));
    Timestamp = of(Type::String)
        .format(Some(SchemaFormat::KnownFormat(KnownFormat::DateTime)))
        .description(Some("A moment, in UTC."));
    ByteSize = OneOfBuilder::new()
        .item(of(Type::Integer).minimum(Some(0)))
        .item(text(r"^[0-9]+(\.[0-9]+)? ?([kmgtKMGT][iI]?)?[bB]?$", "64m"))
        .description(Some("A number of bytes. Units are powers of 1024."));
    StoragePaths = OneOfBuilder::new()
        .item(list(of(Type::String)).min_items(Some(1)))
        .item(list(list(of(Type::String))).min_items(Some(1)))
        .item(text(r"^\s*\[.*\]\s*$", "[/a,/b],[/c,/d]"))
        .description(Some("One or several arrays of directories."));
}
