//! One URL of the cluster, and one attempt at a call on it.
//!
//! A paused or disconnected node keeps its connections open and sends nothing. So while a reply is awaited, the
//! node's `/healthz` is probed every second, and the attempt ends when a probe times out.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use reqwest::Response;
use tiergrid_api::{ErrorCode, Problem, Span, Version, headers};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::attempt::AttemptBudget;
use super::transport::PROBE_TIMEOUT;
use super::url::without_user;
use super::{AttemptError, HttpCall, HttpReply, HttpTransport, root_cause};

/// How long to wait for a reply before probing its node, and how long a probe's result is reused.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Endpoint {
    /// Without a trailing slash, and without the user and password that a proxy may want.
    pub url: String,
    /// The URL with the user and password. It is never shown.
    whole_url: String,
    transport: HttpTransport,
    /// Set when it has shown that it belongs to the cluster; cleared when it fails to answer.
    up: AtomicBool,
    /// The time and result of the last liveness probe, which all waiting calls share.
    last_probe: tokio::sync::Mutex<Option<(Instant, bool)>>,
}

impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Endpoint").field("url", &self.url).field("up", &self.up).finish_non_exhaustive()
    }
}

impl Endpoint {
    pub fn new(url: String, transport: HttpTransport) -> Self {
        Self {
            url: without_user(&url),
            whole_url: url,
            transport,
            up: AtomicBool::new(false),
            last_probe: tokio::sync::Mutex::new(None),
        }
    }

    pub fn is_up(&self) -> bool {
        self.up.load(Ordering::Relaxed)
    }

    pub fn set_up(&self, up: bool) {
        self.up.store(up, Ordering::Relaxed);
    }

    /// Sends the call once and reads the whole reply.
    pub async fn attempt(&self, call: &HttpCall, budget: AttemptBudget) -> Result<HttpReply, AttemptError> {
        self.while_alive(budget, async {
            let response = self.request(call, budget).await?;
            let etag = response.headers().get("etag").and_then(|etag| etag.to_str().ok());
            Ok(HttpReply {
                status: response.status(),
                // A proxy that compresses the reply marks its ETag as weak.
                etag: etag.and_then(|etag| Version::from_etag(etag.trim_start_matches("W/"))),
                forwarded: response.headers().contains_key(headers::SERVED_BY),
                body: response.bytes().await.map_err(|error| self.failure(&error))?,
            })
        })
        .await
    }

    /// Sends the call once and returns as soon as a successful reply begins.
    pub async fn open(&self, call: &HttpCall, budget: AttemptBudget) -> Result<Response, AttemptError> {
        self.while_alive(budget, self.request(call, budget)).await
    }

    async fn while_alive<T>(
        &self,
        budget: AttemptBudget,
        exchange: impl Future<Output = Result<T, AttemptError>>,
    ) -> Result<T, AttemptError> {
        let silence = async {
            loop {
                sleep(PROBE_INTERVAL).await;
                // Boxed, so that the usual quick call does not carry the probe's state.
                if !Box::pin(self.is_alive()).await {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            outcome = exchange => outcome,
            _ = timeout_at(budget.until, silence) => Err(AttemptError::Lost(format!("{} did not answer in time", self.url))),
        }
    }

    fn health(&self) -> impl Future<Output = reqwest::Result<Response>> {
        self.transport.http.get(format!("{}/healthz", self.whole_url)).send()
    }

    /// Whether it says that it is a node of this cluster. No token is sent.
    pub async fn belongs_to(&self, cluster: &str) -> bool {
        let Ok(Ok(response)) = timeout(PROBE_TIMEOUT, self.health()).await else { return false };
        response.headers().get(headers::CLUSTER).is_some_and(|id| id == cluster)
    }

    async fn is_alive(&self) -> bool {
        let mut last_probe = self.last_probe.lock().await;
        if let Some((at, alive)) = *last_probe
            && at.elapsed() < PROBE_INTERVAL
        {
            return alive;
        }
        let answer = timeout(PROBE_TIMEOUT, self.health()).await;
        // Only a timeout counts as dead: a node that is shutting down refuses connections, but finishes its calls.
        let alive = answer.is_ok();
        *last_probe = Some((Instant::now(), alive));
        if !alive {
            self.set_up(false);
        }
        alive
    }

    async fn request(&self, call: &HttpCall, budget: AttemptBudget) -> Result<Response, AttemptError> {
        let url = if call.path_and_query.starts_with("/v1/") {
            format!(
                "{}{}{}timeout={}",
                self.whole_url,
                call.path_and_query,
                call.separator(),
                Span::from(budget.server_timeout)
            )
        } else {
            format!("{}{}", self.whole_url, call.path_and_query)
        };
        let mut request = self.transport.http.request(call.method.clone(), url);
        if let Some(authorization) = &self.transport.authorization {
            request = request.header(reqwest::header::AUTHORIZATION, authorization.clone());
        }
        for (name, value) in &call.headers {
            request = request.header(*name, value);
        }
        if let Some(key) = &call.key {
            request = request.header(headers::IDEMPOTENCY_KEY, key.as_str());
        }
        if call.method != reqwest::Method::GET {
            request = request.body(call.body.clone());
        }
        let response = request.send().await.map_err(|error| self.failure(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body = response.bytes().await.map_err(|error| self.failure(&error))?;
        Err(match serde_json::from_slice::<Problem>(&body) {
            Ok(problem) => AttemptError::Answered(problem),
            // A load balancer's error says nothing about what the node behind it did.
            Err(_) if status.is_server_error() || matches!(status.as_u16(), 408 | 429) => {
                AttemptError::Lost(format!("{} answered {status}", self.url))
            }
            Err(_) => AttemptError::Answered(Problem::new(
                match status.as_u16() {
                    401 => ErrorCode::Unauthenticated,
                    403 => ErrorCode::Forbidden,
                    413 => ErrorCode::TooLarge,
                    _ => ErrorCode::InvalidRequest,
                },
                format!(
                    "{} answered {status}, and not as a Tiergrid node does: check the URL and any proxy",
                    self.url
                ),
            )),
        })
    }

    fn failure(&self, error: &reqwest::Error) -> AttemptError {
        if error.is_builder() {
            return AttemptError::Answered(Problem::invalid(format!(
                "the request cannot be sent: {}",
                root_cause(error)
            )));
        }
        self.set_up(false);
        if error.is_connect() {
            let cause = root_cause(error);
            let remedy = tls_remedy(error).unwrap_or_default();
            AttemptError::NotSent(format!("cannot connect to {}: {cause}{remedy}", self.url))
        } else {
            AttemptError::Lost(format!("the connection to {} broke: {}", self.url, root_cause(error)))
        }
    }
}

/// What to do about a failed TLS handshake.
fn tls_remedy(error: &reqwest::Error) -> Option<&'static str> {
    let mut cause: &(dyn std::error::Error + 'static) = error;
    loop {
        match cause.downcast_ref() {
            Some(rustls::Error::InvalidCertificate(_)) => {
                return Some(
                    "; give the cluster's ca.pem as the TLS authority, and use a name that its certificate has",
                );
            }
            Some(rustls::Error::InvalidMessage(_)) => return Some("; if the node has no TLS, write http://"),
            _ => {}
        }
        // An I/O error's `source` skips the error that it wraps.
        cause = match cause.downcast_ref::<std::io::Error>() {
            Some(io) => io.get_ref()?,
            None => cause.source()?,
        };
    }
}
