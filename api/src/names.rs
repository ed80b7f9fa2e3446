//! Names of spaces, types and nodes. They are safe as a path segment, a header value and a metric label.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Problem;
use crate::json::excerpt;
use crate::limits::NAME_BYTES_MAX;

fn check(kind: &str, name: &str) -> Result<(), Problem> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    if (1..=NAME_BYTES_MAX).contains(&name.len())
        && name.bytes().all(allowed)
        && !name.starts_with(['.', '-'])
    {
        return Ok(());
    }
    Err(Problem::invalid(format!(
        "{:?} is not a {kind} name: use 1 to {NAME_BYTES_MAX} ASCII letters, digits, `_`, `-` and `.`, \
         and do not start with `-` or `.`",
        excerpt(name)
    )))
}

macro_rules! name {
    ($(#[$doc:meta])* $name:ident, $kind:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
        pub struct $name(Arc<str>);

        impl $name {
            /// Checks the name.
            pub fn new(name: &str) -> Result<Self, Problem> {
                check($kind, name).map(|()| Self(name.into()))
            }

            /// The name as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Problem;

            fn from_str(name: &str) -> Result<Self, Problem> {
                Self::new(name)
            }
        }

        impl std::borrow::Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::new(&String::deserialize(deserializer)?).map_err(|e| serde::de::Error::custom(e.detail))
            }
        }
    };
}

name!(
    /// The name of a data set.
    SpaceName, "space"
);
name!(
    /// The name of a kind of entry in a space.
    TypeName, "type"
);
name!(
    /// The name that an operator gave a node.
    NodeName, "node"
);
name!(
    /// The name that a client gave one run of a restore. No two runs may share one.
    RestoreName, "restore"
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_escape_into_a_path() {
        for name in ["", ".", "..", "a/b", "a b", "-a", "é", "a\n", &"x".repeat(65)] {
            assert!(SpaceName::new(name).is_err(), "{name:?}");
        }
        assert_eq!(SpaceName::new("Orders_v2.eu-1").unwrap().as_str(), "Orders_v2.eu-1");
    }
}
