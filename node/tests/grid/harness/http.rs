//! Raw HTTP, with no retries and no routing: what `curl` would see.

use std::fmt;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tiergrid_api::{ErrorCode, Problem, Version, headers};

use super::TIMEOUT;

/// Sends requests to one node. A body is anything that prints as JSON, such as a `&str` or a [`Value`].
#[derive(Clone, Debug)]
pub struct Http {
    client: reqwest::Client,
    url: String,
    token: Option<String>,
}

impl Http {
    pub fn new(url: String) -> Self {
        Self { client: Self::builder(None).build().unwrap(), url, token: None }
    }

    /// A client that believes only the authorities in `ca`.
    pub fn builder(ca: Option<&str>) -> reqwest::ClientBuilder {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(
            CertificateDer::pem_slice_iter(ca.unwrap_or_default().as_bytes()).flatten(),
        );
        let tls =
            rustls::ClientConfig::builder_with_provider(tiergrid_cluster::replication::crypto_provider())
                .with_safe_default_protocol_versions()
                .expect("ring has the usual versions")
                .with_root_certificates(roots)
                .with_no_client_auth();
        reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy().timeout(TIMEOUT)
    }

    /// The same node, with another token or none.
    pub fn with_token(&self, token: Option<&str>) -> Self {
        Self { token: token.map(str::to_owned), ..self.clone() }
    }

    pub(super) fn use_tls(&mut self, ca: &str) {
        self.client = Self::builder(Some(ca)).build().unwrap();
        self.url = self.url.replace("http:", "https:");
    }

    pub(super) fn move_to(&mut self, address: std::net::SocketAddr) {
        self.url = format!("{}://{address}", self.url.split(':').next().unwrap());
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn request(&self, method: Method, path: impl AsRef<str>) -> Request {
        let request = self.client.request(method, format!("{}{}", self.url, path.as_ref()));
        Request(self.token.iter().fold(request, RequestBuilder::bearer_auth))
    }

    pub fn get(&self, path: impl AsRef<str>) -> Request {
        self.request(Method::GET, path)
    }

    pub fn delete(&self, path: impl AsRef<str>) -> Request {
        self.request(Method::DELETE, path)
    }

    pub fn put(&self, path: impl AsRef<str>, body: impl ToString) -> Request {
        self.request(Method::PUT, path).body(body.to_string())
    }

    pub fn post(&self, path: impl AsRef<str>, body: impl ToString) -> Request {
        self.request(Method::POST, path).body(body.to_string())
    }

    pub fn patch(&self, path: impl AsRef<str>, body: impl ToString) -> Request {
        self.request(Method::PATCH, path).body(body.to_string())
    }

    /// Every envelope that a query gives, page after page. `type_path` is `/v1/spaces/{space}/types/{type}`.
    pub async fn read_all(&self, type_path: &str, mut query: Value) -> Vec<Value> {
        let mut entries = Vec::new();
        loop {
            let mut page = self.post(format!("{type_path}/read"), &query).await.ok();
            entries.append(page["entries"].as_array_mut().unwrap());
            if page["cursor"].is_null() {
                return entries;
            }
            query["cursor"] = page["cursor"].take();
        }
    }
}

/// A request. Awaiting it gives the [`Response`], and panics if none comes.
#[must_use]
pub struct Request(RequestBuilder);

impl Request {
    pub fn header(self, name: &str, value: impl AsRef<str>) -> Self {
        Self(self.0.header(name, value.as_ref()))
    }

    /// Sets `Idempotency-Key`.
    pub fn key(self, key: impl AsRef<str>) -> Self {
        self.header(headers::IDEMPOTENCY_KEY, key)
    }

    pub fn if_match(self, version: Version) -> Self {
        self.header("if-match", version.to_etag())
    }

    pub fn body(self, bytes: impl Into<reqwest::Body>) -> Self {
        Self(self.0.body(bytes))
    }

    /// Gives the response once its headers are in, for a stream.
    pub async fn open(self) -> reqwest::Result<reqwest::Response> {
        self.0.send().await
    }

    /// For a node that may be down.
    pub async fn try_send(self) -> reqwest::Result<Response> {
        let response = self.open().await?;
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        Ok(Response { url: response.url().to_string(), status, headers, body: response.bytes().await? })
    }
}

impl IntoFuture for Request {
    type Output = Response;
    type IntoFuture = BoxFuture<'static, Response>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.try_send().await.expect("the node did not answer") })
    }
}

/// A whole response.
pub struct Response {
    url: String,
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Response {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Asserts the status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    /// Asserts success, and gives the body.
    #[track_caller]
    pub fn ok(&self) -> Value {
        self.parse()
    }

    /// Asserts success, and gives the body as a wire type.
    #[track_caller]
    pub fn parse<T: DeserializeOwned>(&self) -> T {
        assert!(self.is_success(), "{self:?}");
        self.decode()
    }

    /// Asserts a well-formed problem with this code, and gives its `detail`.
    #[track_caller]
    pub fn refused(&self, code: ErrorCode) -> String {
        assert_eq!(self.status, code.status(), "expected {code}: {self:?}");
        assert_eq!(self.header("content-type"), Some("application/problem+json"), "{self:?}");
        assert_eq!(self.headers.contains_key("retry-after"), code.is_transient(), "Retry-After: {self:?}");
        let problem: Problem = self.decode();
        assert_eq!(problem.code, code, "{self:?}");
        problem.detail
    }

    /// The body, whatever the status.
    #[track_caller]
    pub fn json(&self) -> Value {
        self.decode()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The `ETag`.
    #[track_caller]
    pub fn version(&self) -> Version {
        let Some(version) = self.header("etag").and_then(Version::from_etag) else {
            panic!("no ETag: {self:?}")
        };
        version
    }

    #[track_caller]
    fn decode<T: DeserializeOwned>(&self) -> T {
        match serde_json::from_slice(&self.body) {
            Ok(value) => value,
            Err(error) => panic!("{error}: {self:?}"),
        }
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.200} gave {} {:.1000}", self.url, self.status, self.text())
    }
}
