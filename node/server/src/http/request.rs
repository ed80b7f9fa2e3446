//! Parses a request's path, parameters and headers. Anything unknown or malformed is refused.

use std::borrow::Cow;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::{Payload, RequestHead};
use actix_web::http::header::{HeaderName, IF_MATCH, IF_NONE_MATCH};
use percent_encoding::percent_decode_str;
use tiergrid_api::json::{excerpt, unknown_name};
use tiergrid_api::limits::{TIMEOUT_DEFAULT, TIMEOUT_MAX};
use tiergrid_api::{Consistency, EntryKey, IdempotencyKey, Precondition, Problem, Span, Version, headers};
use tokio::time::Instant;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::body::{self, Body};
use super::caller::Caller;
use super::state::HttpState;
use crate::grid::{Grid, Idempotency, RequestOptions};

pub const AFTER: &str = "after";
pub const CONSISTENCY: &str = "consistency";
pub const ID: &str = "id";
pub const LEASE: &str = "lease";
pub const NAMES: &str = "names";
pub const ROUTING: &str = "routing";
const TIMEOUT: &str = "timeout";

pub struct Request<'a> {
    pub grid: &'a Arc<Grid>,
    pub state: &'a HttpState,
    pub caller: Caller<'a>,
    head: &'a RequestHead,
    payload: &'a mut Payload,
    params: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    timeout: Duration,
}

/// Decodes percent escapes, which must give UTF-8.
fn decode<'a>(what: &str, text: &'a str) -> Result<Cow<'a, str>, Problem> {
    percent_decode_str(text).decode_utf8().map_err(|_| {
        Problem::invalid(format!(
            "the {what} {:?} is not UTF-8: percent-encode the text's UTF-8 bytes",
            excerpt(text)
        ))
    })
}

/// Decodes and parses the name in a path segment.
pub fn name<T: FromStr<Err = Problem>>(segment: &str) -> Result<T, Problem> {
    decode("path segment", segment)?.parse()
}

/// `HEAD` counts as `GET`; the server leaves the body out.
pub fn method(head: &RequestHead) -> &str {
    match head.method.as_str() {
        "HEAD" => "GET",
        other => other,
    }
}

impl<'a> Request<'a> {
    pub fn new(
        state: &'a HttpState,
        caller: Caller<'a>,
        head: &'a RequestHead,
        payload: &'a mut Payload,
    ) -> Self {
        Self { grid: &state.grid, state, caller, head, payload, params: Vec::new(), timeout: TIMEOUT_DEFAULT }
    }

    /// The path as it was sent.
    pub fn path(&self) -> &'a str {
        self.head.uri.path()
    }

    /// Parses the query parameters, and refuses any but `timeout` and those in `known`. Every handler calls this first.
    pub fn accept(&mut self, known: &[&str]) -> Result<(), Problem> {
        for pair in self.head.uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = decode("parameter", name)?;
            let value = match value.contains('+') {
                true => decode("parameter value", &value.replace('+', " "))?.into_owned().into(),
                false => decode("parameter value", value)?,
            };
            if name != TIMEOUT && !known.contains(&&*name) {
                return Err(Problem::invalid(unknown_name(
                    "parameter",
                    &name,
                    &[known, &[TIMEOUT]].concat(),
                )));
            }
            if self.text(&name).is_some() {
                return Err(Problem::invalid(format!("the parameter `{name}` is given twice: give it once")));
            }
            self.params.push((name, value));
        }
        self.timeout = self.param::<Span>(TIMEOUT)?.map_or(TIMEOUT_DEFAULT, Duration::from);
        if self.timeout.is_zero() || self.timeout > TIMEOUT_MAX {
            return Err(Problem::invalid(format!(
                "`timeout` must be from 1ms to {}",
                Span::from(TIMEOUT_MAX)
            )));
        }
        Ok(())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.params.iter().find(|(given, _)| given == name).map(|(_, value)| &**value)
    }

    pub fn param<T: FromStr<Err = Problem>>(&self, name: &str) -> Result<Option<T>, Problem> {
        let parsed = self.text(name).map(str::parse::<T>).transpose();
        parsed
            .map_err(|problem| Problem::new(problem.code, format!("parameter `{name}`: {}", problem.detail)))
    }

    /// When to stop waiting for a primary or a quorum, counted from now.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    pub fn options(&self) -> Result<RequestOptions, Problem> {
        Ok(RequestOptions {
            consistency: self.param::<Consistency>(CONSISTENCY)?.unwrap_or_default(),
            timeout: self.timeout,
        })
    }

    /// The entry that the path and the parameters `id` and `routing` name.
    pub fn entry_key(&self, segment: &str) -> Result<EntryKey, Problem> {
        let id = match self.param(ID)? {
            Some(id) if segment == "-" => id,
            Some(_) => {
                return Err(Problem::invalid(
                    "the id is both in the path and a parameter: write `-` in the path",
                ));
            }
            None => decode("id", segment)?.parse()?,
        };
        Ok(EntryKey { id, routing: self.param(ROUTING)? })
    }

    pub fn header(&self, name: &HeaderName) -> Result<Option<&'a str>, Problem> {
        let mut values = self.head.headers().get_all(name);
        match (values.next().map(|value| value.to_str()), values.next()) {
            (None, _) => Ok(None),
            (Some(Ok(value)), None) => Ok(Some(value.trim())),
            _ => Err(Problem::invalid(format!("the header {name} must be given once, in ASCII"))),
        }
    }

    pub fn precondition(&self) -> Result<Precondition, Problem> {
        match (self.header(&IF_MATCH)?, self.header(&IF_NONE_MATCH)?) {
            (None, None) => Ok(Precondition::None),
            (None, Some("*")) => Ok(Precondition::Absent),
            (Some("*"), None) => Ok(Precondition::Present),
            (Some(etag), None) => Version::from_etag(etag).map(Precondition::Version).ok_or_else(|| {
                Problem::invalid(format!(
                    "If-Match is {:?}: give `*`, or one ETag such as \"7\"",
                    excerpt(etag)
                ))
            }),
            (None, Some(_)) => {
                Err(Problem::invalid("If-None-Match on a write takes only `*`, to create and not replace"))
            }
            (Some(_), Some(_)) => {
                Err(Problem::invalid("If-Match and If-None-Match contradict each other: give one"))
            }
        }
    }

    pub fn idempotency_key(&self) -> Result<Option<IdempotencyKey>, Problem> {
        self.header(&const { HeaderName::from_static(headers::IDEMPOTENCY_KEY) })?
            .map(IdempotencyKey::new)
            .transpose()
    }

    /// The idempotency key with a hash of the whole request, except its `timeout`.
    pub fn idempotency(&self, body: &[u8]) -> Result<Option<Idempotency>, Problem> {
        let Some(key) = self.idempotency_key()? else { return Ok(None) };
        let mut params: Vec<_> = self.params.iter().filter(|(name, _)| name != TIMEOUT).collect();
        params.sort();
        let head =
            tiergrid_api::codec::encode(&(method(self.head), self.path(), params, self.precondition()?));
        Ok(Some(Idempotency { key, request_hash: xxh3_64_with_seed(body, xxh3_64(&head)) }))
    }

    pub async fn body(&mut self, limit: usize) -> Result<Body, Problem> {
        let deadline = self.deadline();
        body::read(self.state, self.head, self.payload, limit, deadline).await
    }
}
