//! A document's top-level fields in their order, with each value left as the JSON that it is.

use std::borrow::Cow;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

pub type Field<'a> = (Cow<'a, str>, &'a RawValue);

pub struct Fields;

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl Fields {
    pub fn of(json: &str) -> serde_json::Result<Vec<Field<'_>>> {
        serde_json::Deserializer::from_str(json).deserialize_map(Self)
    }
}

impl<'a> Visitor<'a> for Fields {
    type Value = Vec<Field<'a>>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut fields = Vec::new();
        while let Some((Text(name), value)) = map.next_entry()? {
            fields.push((name, value));
        }
        Ok(fields)
    }
}

/// A string without its quotes, and anything else as JSON.
pub fn text(value: &RawValue) -> Cow<'_, str> {
    serde_json::from_str(value.get()).map_or(value.get().into(), |Text(text)| text)
}
