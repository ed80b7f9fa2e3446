//! The path, query and header parameters.

use serde_json::{Value, json};
use tiergrid_api::limits::ID_BYTES_MAX;
use tiergrid_api::{
    Consistency, IdempotencyKey, NodeName, PartitionId, RestoreName, SpaceName, Span, TypeName,
};

use super::schemas::{SchemaFn, Schemas};
use crate::http::request;

#[derive(Clone, Copy)]
pub struct Parameter {
    location: &'static str,
    name: &'static str,
    schema: SchemaFn,
    description: &'static str,
}

const fn in_path(name: &'static str, schema: SchemaFn, description: &'static str) -> Parameter {
    Parameter { location: "path", name, schema, description }
}

const fn in_query(name: &'static str, schema: SchemaFn, description: &'static str) -> Parameter {
    Parameter { location: "query", name, schema, description }
}

const fn header(name: &'static str, schema: SchemaFn, description: &'static str) -> Parameter {
    Parameter { location: "header", name, schema, description }
}

pub const TEXT: SchemaFn = |_| json!({"type": "string"});
const KEY_TEXT: SchemaFn = |_| json!({"type": "string", "minLength": 1, "maxLength": ID_BYTES_MAX});

pub const SPACE: Parameter = in_path("space", Schemas::of::<SpaceName>, "The space.");
pub const TYPE: Parameter = in_path("type", Schemas::of::<TypeName>, "The type.");
pub const ENTRY: Parameter =
    in_path("id", KEY_TEXT, "The entry's id, or `-` if the parameter `id` gives it.");
pub const PARTITION: Parameter = in_path("id", Schemas::of::<PartitionId>, "The partition.");
pub const NODE: Parameter = in_path("name", Schemas::of::<NodeName>, "The node.");
pub const RESTORE: Parameter =
    in_path("name", Schemas::of::<RestoreName>, "The restore, by a name that no other has.");
pub const FILE: Parameter = in_path("file", TEXT, "The file's name.");

pub const TIMEOUT: Parameter = in_query(
    "timeout",
    Schemas::of::<Span>,
    "Bounds each wait for a primary or a quorum: 10s by default, 4m at most.",
);
pub const CONSISTENCY: Parameter = in_query(
    request::CONSISTENCY,
    Schemas::of::<Consistency>,
    "How fresh the read must be: `lease` by default.",
);
pub const ID: Parameter = in_query(request::ID, KEY_TEXT, "An id that cannot stand in a path, such as `..`.");
pub const ROUTING: Parameter = in_query(request::ROUTING, KEY_TEXT, "The value of the type's routing field.");
pub const LEASE: Parameter = in_query(request::LEASE, Schemas::of::<Span>, "How long what is written lives.");
pub const WHERE: Parameter = in_query("where", TEXT, "A SQL condition.");
pub const PARAMS: Parameter =
    in_query("params", TEXT, "A JSON array with a value for each `?` of the condition.");
pub const TEMPLATE: Parameter = in_query("template", TEXT, "A JSON object; each field given must be equal.");
pub const NAMES: Parameter =
    in_query(request::NAMES, TEXT, "The metrics to give, with commas between; all by default.");
pub const AFTER: Parameter = in_query(
    request::AFTER,
    |_| json!({"type": "string", "enum": ["ready"]}),
    "Also fails until one such call has found the node ready since its start.",
);

pub const KEY: Parameter = header(
    "Idempotency-Key",
    Schemas::of::<IdempotencyKey>,
    "A repeat with the same key within five minutes gets the first reply, and changes nothing.",
);
pub const IF_MATCH: Parameter = header(
    "If-Match",
    |_| json!({"type": "string", "pattern": r#"^(\*|"[0-9]+"|[0-9]+)$"#}),
    "The ETag that the entry must have, or `*` if it only must exist.",
);
pub const IF_REVISION: Parameter = header(
    "If-Match",
    |_| json!({"type": "string", "pattern": r#"^("[0-9]+"|[0-9]+)$"#}),
    "The `revision` that the type must have.",
);
pub const IF_NONE_MATCH: Parameter =
    header("If-None-Match", |_| json!({"type": "string", "enum": ["*"]}), "The entry must not exist.");
pub const LAST_EVENT_ID: Parameter = header("Last-Event-ID", TEXT, "Resumes the stream after this event.");

impl Parameter {
    pub fn describe(self, schemas: &mut Schemas) -> Value {
        let Self { location, name, schema, description } = self;
        json!({"in": location, "name": name, "required": location == "path", "description": description, "schema": schema(schemas)})
    }
}
