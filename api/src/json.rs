//! Reading request bodies, with errors that say how to mend them.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::{ErrorCode, Problem};

/// `bytes` without a leading UTF-8 byte-order mark.
pub fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes)
}

/// Parses a request body. An empty one stands for `{}`.
pub fn parse_body<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, Problem> {
    let body = without_bom(body);
    let body = if body.trim_ascii().is_empty() { b"{}" } else { body };
    // serde would also read a struct from an array of its fields.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(Problem::invalid("the body must be a JSON object, such as {}"));
    }
    serde_json::from_slice(body).map_err(|error| {
        let message = error.to_string().replace(" (invalid_request)", "");
        let code =
            if message.contains(" is too large: ") { ErrorCode::TooLarge } else { ErrorCode::InvalidRequest };
        Problem::new(code, explain_unknown_name(&message))
    })
}

/// Adds the nearest known name to serde's message about an unknown field or variant.
pub fn explain_unknown_name(message: &str) -> String {
    let explained = || {
        let (kind, rest) = message.strip_prefix("unknown ")?.split_once(" `")?;
        let (name, expected) = rest.rsplit_once("`, expected ")?;
        let known: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
        Some(unknown_name(if kind == "field" { kind } else { "value" }, name, &known))
    };
    explained().unwrap_or_else(|| shortened(message, 400).into_owned())
}

/// Says that `name` is none of `known`, and which of them is nearest.
pub fn unknown_name(kind: &str, name: &str, known: &[&str]) -> String {
    let name = excerpt(name);
    let likeness = |candidate: &str| strsim::jaro_winkler(&name.to_lowercase(), candidate);
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) => {
            format!("unknown {kind} `{name}`: did you mean `{nearest}`? Known: {}", known.join(", "))
        }
        None => format!("unknown {kind} `{name}`: this call takes none"),
    }
}

/// A value as text for a table or a label: a JSON string without its quotes, and anything else as JSON.
#[doc(hidden)]
pub fn plain_text(value: &impl Serialize) -> String {
    let json = serde_json::to_string(value).unwrap_or_default();
    serde_json::from_str(&json).unwrap_or(json)
}

/// The start of a user's text, short enough to quote in an error.
pub fn excerpt(text: &str) -> Cow<'_, str> {
    shortened(text, 80)
}

fn shortened(text: &str, characters: usize) -> Cow<'_, str> {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}…", &text[..end]).into(),
        None => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{GetRequest, SpaceSettings};

    #[test]
    fn an_unknown_field_is_refused_with_the_nearest_name() {
        let problem = parse_body::<SpaceSettings>(br#"{"partitons": 4}"#).unwrap_err();
        assert!(problem.detail.contains("did you mean `partitions`?"), "{problem}");
    }

    #[test]
    fn a_byte_order_mark_and_an_empty_body_are_accepted() {
        assert_eq!(parse_body(b"\xEF\xBB\xBF{}\r\n"), Ok(SpaceSettings::default()));
        assert_eq!(parse_body(b""), Ok(SpaceSettings::default()));
    }

    #[test]
    fn an_oversized_id_in_a_body_is_too_large() {
        let body = format!(r#"{{"ids":["{}"]}}"#, "x".repeat(1025));
        assert_eq!(parse_body::<GetRequest>(body.as_bytes()).unwrap_err().code, ErrorCode::TooLarge);
    }
}
