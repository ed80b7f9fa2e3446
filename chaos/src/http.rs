//! Single HTTP calls, and what each reply says about whether the call was applied.
//!
//! The client crate is left out on purpose: its retries would hide the replies that are under test.

use std::fmt;
use std::time::Duration;

use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use tiergrid_api::{ErrorCode, Version, headers};

use crate::history::Outcome;

/// The space under test.
pub const SPACE: &str = "/v1/spaces/chaos";
/// Short, so that clients soon turn from a node that is cut off to one that is not.
const TIMEOUT: Duration = Duration::from_secs(1);
/// How much longer than a request's `timeout` the client waits, so that the node's own 504 can arrive.
const GRACE: Duration = Duration::from_secs(1);

/// The path of a type, followed by `rest`.
pub fn type_path(name: &str, rest: impl fmt::Display) -> String {
    format!("{SPACE}/types/{name}{rest}")
}

pub fn entry_path(name: &str, id: impl fmt::Display) -> String {
    type_path(name, format_args!("/entries/{id}"))
}

#[derive(Clone)]
#[must_use]
pub struct Request {
    method: Method,
    path: String,
    body: Value,
    headers: Vec<(&'static str, String)>,
    timeout: Duration,
}

impl Request {
    fn new(method: Method, path: impl Into<String>, body: Value) -> Self {
        Self { method, path: path.into(), body, headers: Vec::new(), timeout: TIMEOUT }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path, Value::Null)
    }

    pub fn delete(path: impl Into<String>) -> Self {
        Self::new(Method::DELETE, path, Value::Null)
    }

    pub fn put(path: impl Into<String>, body: Value) -> Self {
        Self::new(Method::PUT, path, body)
    }

    pub fn post(path: impl Into<String>, body: Value) -> Self {
        Self::new(Method::POST, path, body)
    }

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn if_match(self, version: Version) -> Self {
        self.header("if-match", version.to_etag())
    }

    /// Gives it an `Idempotency-Key` of its own, which its clones share.
    pub fn with_idempotency_key(self) -> Self {
        self.header(headers::IDEMPOTENCY_KEY, format!("{:032x}", rand::random::<u128>()))
    }

    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.path)
    }
}

pub struct Response {
    pub outcome: Outcome,
    pub version: Option<Version>,
    /// The reply's body, or the transport's error as a string.
    pub body: Value,
}

impl Response {
    pub fn is_done(&self) -> bool {
        self.outcome == Outcome::Done
    }
}

pub struct HttpClient(reqwest::Client);

impl HttpClient {
    /// A client that never retries.
    pub fn new() -> reqwest::Result<Self> {
        client_builder().retry(reqwest::retry::never()).build().map(Self)
    }

    /// Builds the request without sending it, and sets no time limit on the client's side.
    pub fn request(&self, url: &str, request: &Request) -> RequestBuilder {
        let separator = if request.path.contains('?') { '&' } else { '?' };
        let mut target = format!("{url}{}", request.path);
        if request.path.starts_with("/v1/") {
            target += &format!("{separator}timeout={}ms", request.timeout.as_millis());
        }
        let builder = self.0.request(request.method.clone(), target);
        let builder =
            request.headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, value));
        if request.body.is_null() { builder } else { builder.body(request.body.to_string()) }
    }

    pub async fn send(&self, url: &str, request: &Request) -> Response {
        let round_trip = async {
            let response = self.request(url, request).timeout(request.timeout + GRACE).send().await?;
            let version =
                response.headers().get("etag").and_then(|tag| Version::from_etag(tag.to_str().ok()?));
            let status = response.status().as_u16();
            let text = response.text().await?;
            let body = serde_json::from_str(&text).unwrap_or(Value::String(text));
            Ok(Response { outcome: outcome_of(request, status, &body), version, body })
        };
        round_trip.await.unwrap_or_else(|error: reqwest::Error| Response {
            outcome: if error.is_connect() {
                Outcome::Refused(ErrorCode::Unavailable)
            } else {
                Outcome::Unknown
            },
            version: None,
            body: error.to_string().into(),
        })
    }
}

/// reqwest is built with TLS for the client crate's sake, and so needs TLS settings even though no request here uses them.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster than aws-lc")]
fn client_builder() -> reqwest::ClientBuilder {
    let tls = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("ring has the usual versions")
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy()
}

fn outcome_of(request: &Request, status: u16, body: &Value) -> Outcome {
    let code = || serde_json::from_value(body["code"].clone()).unwrap_or(ErrorCode::Unrecognized);
    match status {
        // Some parts of the call were applied, and a repeat under its key settles the others.
        207 => Outcome::Unknown,
        200..300 => Outcome::Done,
        404 | 412 if matches!(code(), ErrorCode::EntryNotFound | ErrorCode::PreconditionFailed) => {
            Outcome::Unmet
        }
        429 | 503 | 507 => Outcome::Refused(code()),
        // The node gave up on an idle connection, just as the call went out on it.
        408 => Outcome::Refused(ErrorCode::Unavailable),
        504 => Outcome::Unknown,
        _ => Outcome::Wrong(format!("{request} gave {status} {body}")),
    }
}
