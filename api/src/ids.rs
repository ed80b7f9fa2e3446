//! What identifies an entry, a version of it, a partition and a repeatable request.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::limits::{ID_BYTES_MAX, IDEMPOTENCY_KEY_BYTES_MAX};
use crate::{ErrorCode, Problem};

struct TextOrInteger;

impl Visitor<'_> for TextOrInteger {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or an integer")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

fn check_key(kind: &str, text: &str) -> Result<(), Problem> {
    match text.len() {
        0 => Err(Problem::invalid(format!("the {kind} is empty: give it at least one character"))),
        1..=ID_BYTES_MAX => Ok(()),
        length => Err(Problem::new(
            ErrorCode::TooLarge,
            format!("the {kind} is too large: it has {length} bytes, and the limit is {ID_BYTES_MAX}"),
        )),
    }
}

macro_rules! key {
    ($(#[$doc:meta])* $name:ident, $kind:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
        pub struct $name(String);

        impl $name {
            /// Checks that the text has 1 to 1,024 bytes.
            pub fn new(text: impl Into<String>) -> Result<Self, Problem> {
                let text = text.into();
                check_key($kind, &text).map(|()| Self(text))
            }

            /// The value as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Problem;

            fn from_str(text: &str) -> Result<Self, Problem> {
                Self::new(text)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = if deserializer.is_human_readable() {
                    deserializer.deserialize_any(TextOrInteger)?
                } else {
                    String::deserialize(deserializer)?
                };
                Self::new(text).map_err(|problem| de::Error::custom(problem.detail))
            }
        }
    };
}

key!(
    /// An entry's id: any text. In JSON an integer stands for its decimal text.
    EntryId, "id"
);
key!(
    /// The value of a type's routing field, which picks an entry's partition.
    RoutingValue, "routing value"
);

/// An entry's identity within its type.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct EntryKey {
    /// The id.
    pub id: EntryId,
    /// Present exactly when the type has a routing field.
    pub routing: Option<RoutingValue>,
}

/// A version of an entry. Versions only grow, also across a delete, and stay below 2^53.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Version(pub u64);

impl Version {
    /// The version as the value of `ETag` or `If-Match`.
    pub fn to_etag(self) -> String {
        format!("\"{}\"", self.0)
    }

    /// Reads `"7"`, or a bare `7`.
    pub fn from_etag(etag: &str) -> Option<Self> {
        let digits = etag.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(etag);
        digits.parse().ok().map(Self)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A partition's number within its space, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct PartitionId(pub u16);

impl PartitionId {
    /// The number as an index into a list of partitions.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for PartitionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Identifies one write within a space, so that a repeat of it is not applied twice.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct IdempotencyKey(String);

impl<'de> Deserialize<'de> for IdempotencyKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(String::deserialize(deserializer)?).map_err(|problem| de::Error::custom(problem.detail))
    }
}

impl IdempotencyKey {
    /// Checks that the key is 1 to 255 printable ASCII characters.
    pub fn new(key: impl Into<String>) -> Result<Self, Problem> {
        let key = key.into();
        let printable = key.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        if printable && (1..=IDEMPOTENCY_KEY_BYTES_MAX).contains(&key.len()) {
            return Ok(Self(key));
        }
        Err(Problem::invalid(format!(
            "an Idempotency-Key must be 1 to {IDEMPOTENCY_KEY_BYTES_MAX} printable ASCII characters, such as a UUID"
        )))
    }

    /// A key made of `unique` whose [home](crate::PartitionCount::home_of) is `partition`.
    ///
    /// A write to its key's home takes one Raft round; any other takes two.
    pub fn at_home(partition: PartitionId, unique: u128) -> Self {
        Self(format!("p{partition}:{unique:032x}"))
    }

    /// The key as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn stated_home(&self) -> Option<u16> {
        self.0.strip_prefix('p')?.split_once(':')?.0.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_integer_id_is_its_decimal_text() {
        let ids: Vec<EntryId> = serde_json::from_str(r#"[7, "7", -3, 18446744073709551615]"#).unwrap();
        let texts: Vec<_> = ids.iter().map(EntryId::as_str).collect();
        assert_eq!(texts, ["7", "7", "-3", "18446744073709551615"]);
        for bad in ["1.5", "null", "\"\"", "[]"] {
            assert!(serde_json::from_str::<EntryId>(bad).is_err(), "{bad}");
        }
    }
}
