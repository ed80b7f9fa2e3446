//! String settings that are validated as they are parsed.

use std::str::FromStr;

use serde::Deserialize;
use tiergrid_api::NodeName;

macro_rules! checked_text {
    ($(#[$doc:meta])* $name:ident, $check:expr, $remedy:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $check(text.trim()).map(|text: &str| Self(text.to_owned())).ok_or($remedy)
            }
        }

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.0
            }
        }
    };
}

checked_text!(
    /// A host and a port.
    Address, address, "write a host and a port, such as 127.0.0.1:7500"
);
checked_text!(
    /// Where clients reach a node.
    Url, url, "write a URL, such as http://grid-1:7400"
);
checked_text!(
    /// A failure zone.
    Zone, zone, "use up to 64 ASCII letters, digits, `_`, `-` and `.`"
);

fn address(text: &str) -> Option<&str> {
    let (host, port) = text.rsplit_once(':')?;
    (!host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok()).then_some(text)
}

fn url(text: &str) -> Option<&str> {
    let rest = text.strip_prefix("http://").or(text.strip_prefix("https://"))?;
    (!rest.is_empty()).then(|| text.trim_end_matches('/'))
}

fn zone(text: &str) -> Option<&str> {
    NodeName::new(text).is_ok().then_some(text)
}
