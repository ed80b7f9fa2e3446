//! Works on JSON as text, without building a tree, so that numbers and the order of fields stay as they are.

use std::borrow::Cow;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

pub type Field<'a> = (Cow<'a, str>, &'a RawValue);

struct FieldsVisitor;

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's top-level fields, in their order.
pub fn fields(json: &str) -> serde_json::Result<Vec<Field<'_>>> {
    serde_json::Deserializer::from_str(json).deserialize_map(FieldsVisitor)
}

impl<'a> Visitor<'a> for FieldsVisitor {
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

/// The value at a field path such as `a.b` or `"odd.name".b`. Of a repeated key the last counts.
pub fn at_path<'a>(json: &'a str, path: &str) -> Option<&'a RawValue> {
    let (name, rest) = first_name(path)?;
    let (_, value) = fields(json).ok()?.into_iter().rev().find(|(field, _)| *field == name)?;
    if rest.is_empty() { Some(value) } else { at_path(value.get(), rest.strip_prefix('.')?) }
}

/// A path's first name, and what follows it.
fn first_name(path: &str) -> Option<(Cow<'_, str>, &str)> {
    let Some(quoted) = path.strip_prefix('"') else {
        let (name, rest) = path.split_at(path.find('.').unwrap_or(path.len()));
        return Some((name.into(), rest));
    };
    let end = quoted.replace("\"\"", "__").find('"')?;
    Some((quoted[..end].replace("\"\"", "\"").into(), &quoted[end + 1..]))
}

/// The path of a top-level field.
pub fn path_of(name: &str) -> String {
    if name.contains('.') || name.starts_with('"') {
        format!("\"{}\"", name.replace('"', "\"\""))
    } else {
        name.to_owned()
    }
}

/// Removes the white space between the tokens of valid JSON.
pub fn compact(json: &mut Vec<u8>) {
    let mut in_string = false;
    let mut escaped = false;
    json.retain(|byte| {
        in_string ^= *byte == b'"' && !escaped;
        escaped = *byte == b'\\' && !escaped;
        in_string || !byte.is_ascii_whitespace()
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_finds_nested_and_oddly_named_fields() {
        let json = r#"{"a":{"b":1,"b":2},"a.b":3,"\"q\"":{"c d":4}}"#;
        let found = |path: &str| at_path(json, path).map(RawValue::get);
        assert_eq!([found("a.b"), found(&path_of("a.b")), found("a.b.c")], [Some("2"), Some("3"), None]);
        assert_eq!(found(&format!("{}.c d", path_of("\"q\""))), Some("4"));
    }
}
