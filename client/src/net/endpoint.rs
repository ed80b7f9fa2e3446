//! One URL of the cluster, and one attempt at a call on it.
//!
//! A paused or unplugged node keeps its connections open and says nothing. So while a reply is awaited the node
//! is asked now and then whether it is alive, and the attempt ends when it is not.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use reqwest::Response;
use tiergrid_api::{ErrorCode, Problem, Span, Version, headers};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::attempt::Budget;
use super::transport::PULSE_TIMEOUT;
use super::url::without_user;
use super::{Access, Call, Failure, Reply, describe};

/// How long a reply may take before its node is asked whether it is alive, and how long the answer holds.
const PULSE_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Endpoint {
    /// Without a trailing slash, and without the user and password that a proxy may want.
    pub url: String,
    /// With them. It is never shown.
    whole_url: String,
    access: Access,
    /// Set when it has shown that it belongs to the cluster; cleared when it fails to answer.
    up: AtomicBool,
    /// The last answer to "are you alive?", which all waiting calls share.
    pulse: tokio::sync::Mutex<Option<(Instant, bool)>>,
}

impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Endpoint").field("url", &self.url).field("up", &self.up).finish_non_exhaustive()
    }
}

impl Endpoint {
    pub fn new(url: String, access: Access) -> Self {
        Self {
            url: without_user(&url),
            whole_url: url,
            access,
            up: AtomicBool::new(false),
            pulse: tokio::sync::Mutex::new(None),
        }
    }

    pub fn is_up(&self) -> bool {
        self.up.load(Ordering::Relaxed)
    }

    pub fn set_up(&self, up: bool) {
        self.up.store(up, Ordering::Relaxed);
    }

    /// Sends the call once and reads the whole reply.
    pub async fn attempt(&self, call: &Call, budget: Budget) -> Result<Reply, Failure> {
        self.watched(budget, async {
            let response = self.request(call, budget).await?;
            let etag = response.headers().get("etag").and_then(|etag| etag.to_str().ok());
            Ok(Reply {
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
    pub async fn open(&self, call: &Call, budget: Budget) -> Result<Response, Failure> {
        self.watched(budget, self.request(call, budget)).await
    }

    async fn watched<T>(
        &self,
        budget: Budget,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let silence = async {
            loop {
                sleep(PULSE_EVERY).await;
                // Boxed, so that the usual quick call does not carry the probe's state.
                if !Box::pin(self.is_alive()).await {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            outcome = exchange => outcome,
            _ = timeout_at(budget.until, silence) => Err(Failure::Lost(format!("{} did not answer in time", self.url))),
        }
    }

    fn health(&self) -> impl Future<Output = reqwest::Result<Response>> {
        self.access.http.get(format!("{}/healthz", self.whole_url)).send()
    }

    /// Whether it says that it is a node of this cluster. No token is sent.
    pub async fn belongs_to(&self, cluster: &str) -> bool {
        let Ok(Ok(response)) = timeout(PULSE_TIMEOUT, self.health()).await else { return false };
        response.headers().get(headers::CLUSTER).is_some_and(|id| id == cluster)
    }

    async fn is_alive(&self) -> bool {
        let mut pulse = self.pulse.lock().await;
        if let Some((at, alive)) = *pulse
            && at.elapsed() < PULSE_EVERY
        {
            return alive;
        }
        let answer = timeout(PULSE_TIMEOUT, self.health()).await;
        // A node that is shutting down refuses connections while it finishes the calls that it has.
        let alive = answer.is_ok();
        *pulse = Some((Instant::now(), alive));
        if !alive {
            self.set_up(false);
        }
        alive
    }

    async fn request(&self, call: &Call, budget: Budget) -> Result<Response, Failure> {
        let url = if call.target.starts_with("/v1/") {
            format!(
                "{}{}{}timeout={}",
                self.whole_url,
                call.target,
                call.joint(),
                Span::from(budget.patience)
            )
        } else {
            format!("{}{}", self.whole_url, call.target)
        };
        let mut request = self.access.http.request(call.method.clone(), url);
        if let Some(authorization) = &self.access.authorization {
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
            Ok(problem) => Failure::Answered(problem),
            // A load balancer's error says nothing about what the node behind it did.
            Err(_) if status.is_server_error() || matches!(status.as_u16(), 408 | 429) => {
                Failure::Lost(format!("{} answered {status}", self.url))
            }
            Err(_) => Failure::Answered(Problem::new(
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

    fn failure(&self, error: &reqwest::Error) -> Failure {
        if error.is_builder() {
            return Failure::Answered(Problem::invalid(format!(
                "the request cannot be sent: {}",
                describe(error)
            )));
        }
        self.set_up(false);
        if error.is_connect() {
            let cause = describe(error);
            let remedy = tls_remedy(error).unwrap_or_default();
            Failure::NotSent(format!("cannot connect to {}: {cause}{remedy}", self.url))
        } else {
            Failure::Lost(format!("the connection to {} broke: {}", self.url, describe(error)))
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
