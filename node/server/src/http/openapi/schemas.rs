//! The schemas that the description refers to.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tiergrid_api::schema::Document;
use tiergrid_api::{ErrorCode, SpaceName, SpaceSettings};
use utoipa::ToSchema;

/// Returns a schema or a reference to one, and registers whatever it refers to.
pub type SchemaFn = fn(&mut Schemas) -> Value;

/// RFC 9457 problem details.
#[derive(ToSchema)]
#[expect(dead_code, reason = "only its schema is used")]
pub struct Problem {
    /// Always `about:blank`.
    r#type: String,
    /// The status in words.
    title: String,
    status: u16,
    code: ErrorCode,
    /// The cause and the remedy, for people.
    detail: String,
}

#[derive(Default)]
pub struct Schemas(BTreeMap<String, Value>);

/// Removes doc links from a text, and the type parameters from the names of generic types, which here
/// are always [`Document`].
fn strip_rust_syntax(text: &str) -> String {
    let text = text.replace("[`", "`").replace("`]", "`").replace("`None`", "`null`");
    text.replace(&format!("_{}", Document::name()), "")
}

/// Removes the variant that exists only so that the Rust client can parse values newer than itself.
fn remove_unrecognized_variant(schema: &mut Value) {
    if let Some(Value::Array(variants)) = schema.get_mut("enum") {
        variants.retain(|variant| variant != "unrecognized");
    }
}

impl Schemas {
    /// A [`SchemaFn`] for `T`.
    pub fn of<T: ToSchema>(&mut self) -> Value {
        let mut found = vec![(T::name().into_owned(), T::schema())];
        T::schemas(&mut found);
        for (name, schema) in found {
            let mut schema =
                serde_json::from_str(&strip_rust_syntax(&json!(schema).to_string())).expect("it was JSON");
            remove_unrecognized_variant(&mut schema);
            self.0.insert(strip_rust_syntax(&name), schema);
        }
        json!({"$ref": format!("#/components/schemas/{}", T::name())})
    }

    /// A space as it is described: its settings with its name among them.
    pub fn of_space(&mut self) -> Value {
        self.of::<SpaceSettings>();
        let mut space = self.0[&*SpaceSettings::name()].clone();
        space["description"] = json!("A space with the settings in force.");
        space["properties"]["name"] = self.of::<SpaceName>();
        space["properties"]["restoring"] =
            json!({"type": "boolean", "description": "Present while a restore is unfinished."});
        space["required"] = json!(["name", "partitions", "backups", "storage"]);
        space["additionalProperties"] = json!(true);
        self.0.insert("SpaceView".to_owned(), space);
        json!({"$ref": "#/components/schemas/SpaceView"})
    }

    pub fn finish(self) -> Value {
        json!(self.0)
    }
}
