//! Single HTTP calls, and what each reply says about whether the call was applied.
//!
//! The client crate is left out on purpose: its retries would hide the replies that are under test.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::LocalBoxStream;
use futures_util::{StreamExt, TryStreamExt};
use reqwest::Method;
use serde_json::Value;
use tiergrid_api::{ErrorCode, Version, headers};
use tokio::time::timeout;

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

    pub fn method(&self) -> &Method {
        &self.method
    }

    /// The path with the query.
    pub fn target(&self) -> String {
        let separator = if self.path.contains('?') { '&' } else { '?' };
        match self.path.starts_with("/v1/") {
            true => format!("{}{separator}timeout={}ms", self.path, self.timeout.as_millis()),
            false => self.path.clone(),
        }
    }

    pub fn headers(&self) -> &[(&'static str, String)] {
        &self.headers
    }

    pub fn body(&self) -> Option<String> {
        (!self.body.is_null()).then(|| self.body.to_string())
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

/// Why a call has no reply, or only a part of one.
#[derive(Debug, thiserror::Error)]
pub enum TransportError {
    /// The node certainly did not get it.
    #[error("{0}")]
    NotSent(String),
    #[error("{0}")]
    Lost(String),
}

/// A reply whose body is still coming.
pub struct Reply {
    pub status: u16,
    pub version: Option<Version>,
    pub body: LocalBoxStream<'static, Result<Bytes, TransportError>>,
}

/// What carries requests to the nodes: TCP, or the simulator's network.
pub trait Transport {
    /// Sends a request once, with no time limit. Dropping the call, or its reply, hangs up.
    fn open<'a>(
        &'a self,
        url: &'a str,
        request: &'a Request,
    ) -> LocalBoxFuture<'a, Result<Reply, TransportError>>;
}

impl dyn Transport {
    /// Sends a request once, and waits for the whole reply within the request's time limit.
    pub async fn send(&self, url: &str, request: &Request) -> Response {
        let round_trip = async {
            let Reply { status, version, body } = self.open(url, request).await?;
            let bytes = body.map_ok(Vec::from).try_concat().await?;
            let body =
                serde_json::from_slice(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
            Ok(Response { outcome: outcome_of(request, status, &body), version, body })
        };
        let timed_out = |_| Err(TransportError::Lost("no reply came in time".into()));
        timeout(request.timeout + GRACE, round_trip).await.unwrap_or_else(timed_out).unwrap_or_else(|error| {
            let outcome = match error {
                TransportError::NotSent(_) => Outcome::Refused(ErrorCode::Unavailable),
                TransportError::Lost(_) => Outcome::Unknown,
            };
            Response { outcome, version: None, body: error.to_string().into() }
        })
    }
}

/// HTTP over TCP.
pub struct HttpClient(reqwest::Client);

impl HttpClient {
    /// A client that never retries.
    pub fn new() -> reqwest::Result<Self> {
        client_builder().retry(reqwest::retry::never()).build().map(Self)
    }
}

impl From<reqwest::Error> for TransportError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_connect() { Self::NotSent(error.to_string()) } else { Self::Lost(error.to_string()) }
    }
}

impl Transport for HttpClient {
    fn open<'a>(
        &'a self,
        url: &'a str,
        request: &'a Request,
    ) -> LocalBoxFuture<'a, Result<Reply, TransportError>> {
        let builder = self.0.request(request.method.clone(), format!("{url}{}", request.target()));
        let builder =
            request.headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, value));
        let builder = request.body().into_iter().fold(builder, reqwest::RequestBuilder::body);
        Box::pin(async move {
            let response = builder.send().await?;
            Ok(Reply {
                status: response.status().as_u16(),
                version: response
                    .headers()
                    .get("etag")
                    .and_then(|tag| Version::from_etag(tag.to_str().ok()?)),
                body: response.bytes_stream().err_into().boxed_local(),
            })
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
