//! One HTTP request as a value that can be sent again, and its reply.

use std::fmt::Write;
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tiergrid_api::limits::TIMEOUT_DEFAULT;
use tiergrid_api::{Consistency, EntryKey, IdempotencyKey, Precondition, Version};

use crate::json::{decode, not_json};
use crate::{Error, Result};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// The first attempt's `timeout` for a short call. An election takes less, so a node that needs longer to find a
/// primary is probably cut off, and another should be asked.
const SHORT_SERVER_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a call may take on a healthy node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CallLength {
    /// It touches few entries, so a slow attempt is abandoned and retried.
    Short,
    /// It may scan or wait, so an attempt lasts as long as its node is alive.
    Long,
}

impl CallLength {
    /// The first attempt's `timeout` parameter.
    pub fn server_timeout(self) -> Duration {
        match self {
            Self::Short => SHORT_SERVER_TIMEOUT,
            Self::Long => TIMEOUT_DEFAULT,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct HttpCall {
    pub method: Method,
    /// The path and the query string.
    pub path_and_query: String,
    pub headers: Vec<(&'static str, String)>,
    pub body: Bytes,
    /// Present exactly when the call changes something.
    pub key: Option<IdempotencyKey>,
    pub length: CallLength,
}

impl HttpCall {
    pub fn new(method: Method, path: impl Into<String>) -> Self {
        Self {
            method,
            path_and_query: path.into(),
            headers: Vec::new(),
            body: Bytes::new(),
            key: None,
            length: CallLength::Long,
        }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path)
    }

    pub fn post(path: impl Into<String>) -> Self {
        Self::new(Method::POST, path)
    }

    /// A call on one entry of the type at `type_path`; `suffix` is empty, or such as `/lease`.
    pub fn on_entry(method: Method, type_path: &str, key: &EntryKey, suffix: &str) -> Self {
        let id = key.id.as_str();
        // URL libraries and proxies rewrite dots and escaped slashes in a path, but leave a query alone.
        let plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) && id != "-";
        let path = format!("{type_path}/entries/{}{suffix}", if plain { id } else { "-" });
        Self::new(method, path)
            .short()
            .parameter("id", (!plain).then_some(id))
            .parameter("routing", key.routing.as_ref())
    }

    pub fn short(self) -> Self {
        Self { length: CallLength::Short, ..self }
    }

    pub fn parameter(mut self, name: &str, value: Option<impl ToString>) -> Self {
        if let Some(value) = value {
            let separator = self.separator();
            let value = value.to_string();
            write!(self.path_and_query, "{separator}{name}={}", utf8_percent_encode(&value, RESERVED))
                .expect("a string takes any text");
        }
        self
    }

    /// The character that goes before the next query parameter.
    pub fn separator(&self) -> char {
        if self.path_and_query.contains('?') { '&' } else { '?' }
    }

    pub fn consistency(self, level: Consistency) -> Self {
        self.parameter("consistency", (level != Consistency::default()).then_some(level.as_str()))
    }

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn precondition(self, precondition: Precondition) -> Self {
        match precondition {
            Precondition::None => self,
            Precondition::Absent => self.header("if-none-match", "*"),
            Precondition::Present => self.header("if-match", "*"),
            Precondition::Version(version) => self.header("if-match", version.to_etag()),
        }
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn json(self, body: &(impl Serialize + ?Sized)) -> Result<Self> {
        Ok(self.body(serde_json::to_vec(body).map_err(not_json)?))
    }

    pub fn keyed(self, key: IdempotencyKey) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Marks the call as a write, under `key` or else a fresh one.
    pub fn write(self, key: Option<IdempotencyKey>) -> Self {
        self.keyed(key.unwrap_or_else(|| {
            IdempotencyKey::new(format!("{:032x}", rand::random::<u128>())).expect("digits are printable")
        }))
    }
}

/// A successful reply.
#[derive(Debug)]
pub(crate) struct HttpReply {
    pub status: StatusCode,
    pub etag: Option<Version>,
    /// Whether the node forwarded the call to another.
    pub forwarded: bool,
    pub body: Bytes,
}

impl HttpReply {
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        decode(&self.body)
    }

    pub fn version(&self) -> Result<Version> {
        self.etag
            .ok_or_else(|| Error::decode("it has no ETag; let the proxy pass that header on", &self.body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;

    #[test]
    fn an_id_that_a_url_library_might_rewrite_travels_in_the_query() {
        for (key, path_and_query) in [
            (Key::from("order-7"), "/t/entries/order-7/lease"),
            (Key::from(".."), "/t/entries/-/lease?id=.."),
            (Key::from("-"), "/t/entries/-/lease?id=-"),
            (Key::routed("a&b", "a/b %+é"), "/t/entries/-/lease?id=a%2Fb%20%25%2B%C3%A9&routing=a%26b"),
        ] {
            assert_eq!(
                HttpCall::on_entry(Method::PUT, "/t", &key.checked().unwrap(), "/lease").path_and_query,
                path_and_query
            );
        }
    }
}
