//! The path of a field: names joined by dots, each perhaps in double quotes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use tiergrid_api::Problem;
use tiergrid_api::json::excerpt;
use tiergrid_api::limits::NESTING_MAX;

use super::scan;

/// Names a field of a document, or of an object inside it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FieldPath(pub(crate) Vec<String>);

impl FieldPath {
    /// The field's JSON text in a valid document. Of a repeated name the last counts.
    pub fn find<'a>(&self, document: &'a [u8]) -> Option<&'a [u8]> {
        self.0.iter().try_fold(document, |object, name| {
            scan::members(object)
                .filter(|member| *member.name() == *name.as_bytes())
                .last()
                .map(|member| member.value)
        })
    }
}

/// Splits the first name off a path.
fn first_name(path: &str) -> Option<(String, &str)> {
    let Some(mut rest) = path.strip_prefix('"') else {
        let (name, rest) = path.split_at(path.find('.').unwrap_or(path.len()));
        return (!name.is_empty()).then(|| (name.to_owned(), rest));
    };
    let mut name = String::new();
    loop {
        let (part, after) = rest.split_once('"')?;
        name.push_str(part);
        let Some(after) = after.strip_prefix('"') else { return Some((name, after)) };
        name.push('"');
        rest = after;
    }
}

impl FromStr for FieldPath {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let mut names = Vec::new();
        let mut rest = Some(text);
        while let Some((name, after)) = rest.and_then(first_name).filter(|_| names.len() < NESTING_MAX) {
            names.push(name);
            if after.is_empty() {
                return Ok(Self(names));
            }
            rest = after.strip_prefix('.');
        }
        Err(Problem::invalid(format!(
            "`{}` is not a field path: join at most {NESTING_MAX} names by dots, and put a name that has a dot in double quotes",
            excerpt(text)
        )))
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let written =
            self.0.iter().map(|name| match name.is_empty() || name.contains('.') || name.starts_with('"') {
                true => format!("\"{}\"", name.replace('"', "\"\"")),
                false => name.clone(),
            });
        f.write_str(&written.collect::<Vec<_>>().join("."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_finds_the_last_of_a_repeated_name() {
        let document = br#" { "a" : {"b":1}, "x.y":{"q\"":[1,"]"]}, "\u0061":{"b" : -2e+1 } } "#;
        let found = |path: &str| {
            path.parse::<FieldPath>().unwrap().find(document).map(|json| str::from_utf8(json).unwrap())
        };
        assert_eq!(found("a.b"), Some("-2e+1"));
        assert_eq!(found(r#""x.y"."q""""#), Some(r#"[1,"]"]"#));
        assert_eq!(found("a.b.c"), None);
        for bad in ["", "a.", ".a", "a..b", "\"a", "\"a\"b"] {
            assert!(bad.parse::<FieldPath>().is_err(), "{bad}");
        }
    }
}
