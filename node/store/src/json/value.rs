//! One JSON value: how it compares, and the keys by which it is sorted, grouped and indexed.
//!
//! The keys are part of the stored format. None is a prefix of another, so they can be concatenated.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Number, scan};

/// The kinds of value in ascending order. Each is the first byte of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Null = 1,
    Boolean,
    Number,
    Text,
    /// Arrays and objects, which can be equal but have no order.
    Composite,
}

#[derive(Clone, Debug)]
pub enum Value<'a> {
    Null,
    Boolean(bool),
    Number(Number<'a>),
    Text(Cow<'a, [u8]>),
    Composite(&'a [u8]),
}

impl<'a> Value<'a> {
    /// The value that `json` spells. No text at all, which is what a missing field has, is null.
    #[inline]
    pub fn of(json: &'a [u8]) -> Self {
        match json {
            [] | [b'n', ..] => Self::Null,
            [b't', ..] => Self::Boolean(true),
            [b'f', ..] => Self::Boolean(false),
            [b'"', written @ .., _] => Self::Text(scan::unescape(written)),
            [b'[' | b'{', ..] => Self::Composite(json),
            _ => Self::Number(Number::of(json)),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Null => Kind::Null,
            Self::Boolean(_) => Kind::Boolean,
            Self::Number(_) => Kind::Number,
            Self::Text(_) => Kind::Text,
            Self::Composite(_) => Kind::Composite,
        }
    }

    /// What it is, for an error message.
    pub fn describe(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Boolean(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::Text(_) => "a string",
            Self::Composite([b'[', ..]) => "an array",
            Self::Composite(_) => "an object",
        }
    }

    /// SQL's comparison, which is unknown for nulls and for different kinds.
    #[inline]
    pub fn compare(&self, other: &Value<'_>) -> Option<Ordering> {
        match (self, other) {
            (Self::Boolean(a), Value::Boolean(b)) => Some(a.cmp(b)),
            (Self::Number(a), Value::Number(b)) => Some(a.compare(*b)),
            (Self::Text(a), Value::Text(b)) => Some(a[..].cmp(b)),
            _ => None,
        }
    }

    /// SQL's `=`.
    #[inline]
    pub fn equals(&self, other: &Value<'_>) -> Option<bool> {
        match (self, other) {
            (Self::Text(a), Value::Text(b)) => Some(a == b),
            (Self::Composite(a), Value::Composite(b)) => {
                (a[0] == b[0]).then(|| self.identity() == other.identity())
            }
            _ => self.compare(other).map(Ordering::is_eq),
        }
    }

    /// Equality by value, under which null equals null.
    pub fn is_same(&self, other: &Value<'_>) -> bool {
        matches!((self, other), (Self::Null, Value::Null)) || self.equals(other) == Some(true)
    }

    /// The order of `order_by`.
    pub fn order(&self, other: &Value<'_>) -> Ordering {
        self.compare(other).unwrap_or_else(|| self.kind().cmp(&other.kind()))
    }

    /// Appends bytes that sort by [`Self::order`].
    pub fn write_order(&self, out: &mut Vec<u8>) {
        out.push(self.kind() as u8);
        match self {
            Self::Null | Self::Composite(_) => {}
            Self::Boolean(truth) => out.push((*truth).into()),
            Self::Number(number) => number.write_key(out),
            Self::Text(text) => {
                // UTF-8 has no byte 255, so this frees 0 to mark the end.
                out.extend(text.iter().map(|byte| byte.wrapping_add(1)));
                out.push(0);
            }
        }
    }

    /// The first key in a concatenation of [`Self::write_order`] keys, if it is complete.
    pub fn first_order_key(keys: &[u8]) -> Option<&[u8]> {
        let (kind, rest) = keys.split_first()?;
        let length = match *kind {
            kind if kind == Kind::Boolean as u8 => 1,
            kind if kind == Kind::Number as u8 => Number::key_length(rest)?,
            kind if kind == Kind::Text as u8 => memchr::memchr(0, rest)? + 1,
            _ => 0,
        };
        keys.get(..=length)
    }

    /// Appends bytes that are equal exactly for values that are [the same](Self::is_same).
    pub fn write_identity(&self, out: &mut Vec<u8>) {
        self.write_order(out);
        let Self::Composite(json) = self else { return };
        out.push(json[0]);
        scan::elements(json).for_each(|element| Value::of(element).write_identity(out));
        let mut members = BTreeMap::new();
        members.extend(scan::members(json).map(|member| (member.name(), member.value)));
        for (name, value) in members {
            Value::Text(name).write_order(out);
            Value::of(value).write_identity(out);
        }
        out.push(0);
    }

    pub fn identity(&self) -> Vec<u8> {
        let mut identity = Vec::new();
        self.write_identity(&mut identity);
        identity
    }
}

/// A value that a query states, parsed once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Literal {
    Null,
    Boolean(bool),
    Small(i64),
    Number(Vec<u8>),
    Text(Vec<u8>),
    Composite(Vec<u8>),
}

impl Literal {
    pub fn of(json: &[u8]) -> Self {
        match Value::of(json) {
            Value::Null => Self::Null,
            Value::Boolean(truth) => Self::Boolean(truth),
            Value::Number(Number::Small(small)) => Self::Small(small),
            Value::Number(Number::Written(text)) => Self::Number(text.to_vec()),
            Value::Text(text) => Self::Text(text.into_owned()),
            Value::Composite(json) => Self::Composite(json.to_vec()),
        }
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Null => Value::Null,
            Self::Boolean(truth) => Value::Boolean(*truth),
            Self::Small(small) => Value::Number(Number::Small(*small)),
            Self::Number(text) => Value::Number(Number::Written(text)),
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::Composite(json) => Value::Composite(json),
        }
    }
}
