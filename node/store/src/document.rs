//! Checking documents before they are proposed. The store itself trusts that they are valid.

use bytes::Bytes;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tiergrid_api::json::{excerpt, without_bom};
use tiergrid_api::limits::{BULK_DOCUMENTS_MAX, DOCUMENT_BYTES_MAX, NESTING_MAX};
use tiergrid_api::{ErrorCode, Problem};

use crate::json::{FieldPath, Value, scan};

fn text_of(bytes: &[u8]) -> Result<&str, Problem> {
    str::from_utf8(bytes).map_err(|error| {
        Problem::invalid(format!("byte {} is not UTF-8: send JSON in UTF-8", error.valid_up_to()))
    })
}

fn check_size(document: &[u8]) -> Result<(), Problem> {
    if document.len() <= DOCUMENT_BYTES_MAX {
        return Ok(());
    }
    let detail = format!(
        "the document is too large: it has {} bytes, and the limit is {DOCUMENT_BYTES_MAX}",
        document.len()
    );
    Err(Problem::new(ErrorCode::TooLarge, detail))
}

/// Checks that valid JSON is an object, and does not nest too deep.
fn check_shape(json: &[u8]) -> Result<(), Problem> {
    let json = json.trim_ascii();
    if !json.starts_with(b"{") {
        let kind = Value::of(json).describe();
        return Err(Problem::invalid(format!(
            "the document is {kind}: it must be a JSON object, such as {{\"value\":1}}"
        )));
    }
    let may_be_deep = memchr::memchr2_iter(b'{', b'[', json).nth(NESTING_MAX).is_some();
    if may_be_deep && scan::depth(json) > NESTING_MAX {
        return Err(Problem::invalid(format!(
            "the document nests deeper than {NESTING_MAX} levels: flatten it"
        )));
    }
    Ok(())
}

/// Checks that `document` is one JSON object within the limits. Its numbers may have any size.
pub fn validate(document: &[u8]) -> Result<(), Problem> {
    check_size(document)?;
    let mut parser = serde_json::Deserializer::from_str(text_of(document)?);
    let parsed = IgnoredAny::deserialize(&mut parser).and_then(|_| parser.end());
    parsed.map_err(|error| Problem::invalid(format!("the document is not valid JSON: {error}")))?;
    check_shape(document)
}

/// The documents of a JSON array or of JSON Lines, all valid. They share the body's memory.
pub fn split(body: &Bytes) -> Result<Vec<Bytes>, Problem> {
    let text = text_of(without_bom(body))?;
    let malformed =
        |error| Problem::invalid(format!("the body is neither a JSON array nor JSON Lines: {error}"));
    let mut documents = Vec::new();
    let mut add = |json: &[u8]| {
        if documents.len() == BULK_DOCUMENTS_MAX {
            return Err(Problem::new(
                ErrorCode::TooLarge,
                format!("the body has over {BULK_DOCUMENTS_MAX} documents: send them in parts"),
            ));
        }
        let placed = |problem: Problem| {
            Problem::new(problem.code, format!("at index {}, {}", documents.len(), problem.detail))
        };
        check_size(json).and_then(|()| check_shape(json)).map_err(placed)?;
        documents.push(body.slice_ref(json));
        Ok(())
    };
    if text.trim_ascii_start().starts_with('[') {
        serde_json::from_str::<IgnoredAny>(text).map_err(malformed)?;
        scan::elements(text.as_bytes()).try_for_each(add)?;
    } else {
        for json in serde_json::Deserializer::from_str(text).into_iter::<&serde_json::value::RawValue>() {
            add(json.map_err(malformed)?.get().as_bytes())?;
        }
    }
    Ok(documents)
}

/// The id or routing value in a valid document: a string, or an integer as its decimal text.
/// A field that is missing or null gives `None`.
pub fn key_field(document: &[u8], path: &FieldPath) -> Result<Option<String>, Problem> {
    let json = path.find(document).unwrap_or_default();
    let text = match Value::of(json) {
        Value::Null => return Ok(None),
        Value::Text(text) => String::from_utf8(text.into_owned()).ok(),
        Value::Number(_) if json == b"-0" => Some("0".to_owned()),
        Value::Number(number) if number.is_written_as_integer() => String::from_utf8(json.to_vec()).ok(),
        _ => None,
    };
    text.map(Some).ok_or_else(|| {
        let found = String::from_utf8_lossy(&json[..json.len().min(400)]);
        Problem::invalid(format!(
            "the field `{path}` identifies the entry, so it must be a string or an integer, not {}",
            excerpt(&found)
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nested(levels: usize) -> String {
        format!("{{\"a\":{}{}}}", "[".repeat(levels - 1), "]".repeat(levels - 1))
    }

    #[test]
    fn only_one_object_within_the_limits_is_a_document() {
        for good in [
            " {} \n",
            r#"{"n":1e999,"s":"\ud800"}"#,
            &nested(100),
            &format!("{{\"s\":\"{}\"}}", "[".repeat(200)),
        ] {
            assert_eq!(validate(good.as_bytes()), Ok(()), "{good}");
        }
        for bad in [
            b"",
            &b"[]"[..],
            b"{} {}",
            b"{\"a\":01}",
            b"{\"a\":\"\xFF\"}",
            b"{\"a\":\"\n\"}",
            nested(101).as_bytes(),
            nested(100_000).as_bytes(),
        ] {
            assert_eq!(validate(bad).unwrap_err().code, ErrorCode::InvalidRequest);
        }
        assert!(validate(b"{\n\"a\":}").unwrap_err().detail.contains("line 2 column 5"));
        assert_eq!(validate(&vec![b' '; DOCUMENT_BYTES_MAX + 1]).unwrap_err().code, ErrorCode::TooLarge);
    }

    #[test]
    fn a_bulk_body_is_an_array_or_lines() {
        let split = |body: &'static str| split(&Bytes::from(body));
        for body in ["\u{FEFF}{\"a\": 1}\r\n\r\n{}\r\n", " [ {\"a\": 1} ,\n{} ] "] {
            assert_eq!(split(body).unwrap(), ["{\"a\": 1}", "{}"]);
        }
        assert_eq!((split("").unwrap().len(), split("[ ]").unwrap().len()), (0, 0));
        assert!(split("{}\n{\"a\"}").unwrap_err().detail.contains("line 2"));
        assert!(split("[{},7]").unwrap_err().detail.contains("index 1"));
    }

    #[test]
    fn an_id_is_a_string_or_an_integer() {
        let id = |document: &str| key_field(document.as_bytes(), &"id".parse().unwrap());
        assert_eq!(id(r#"{"id":1,"id":"a\n"}"#), Ok(Some("a\n".to_owned())));
        assert_eq!(
            id(r#"{"id":-123456789012345678901234}"#),
            Ok(Some("-123456789012345678901234".to_owned()))
        );
        assert_eq!(id(r#"{"x":{"id":1}}"#), Ok(None));
        assert!(id(r#"{"id":1.0}"#).is_err() && id(r#"{"id":[]}"#).is_err());
    }
}
