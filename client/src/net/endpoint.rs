//! One URL of the cluster, and one attempt at a call on it.
//!
//! A paused or unplugged node keeps its connections open and says nothing. So while a reply is awaited the node
//! is asked now and then whether it is alive, and the attempt ends when it is not.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use reqwest::{Response, Url};
use tiergrid_api::json::excerpt;
use tiergrid_api::{ErrorCode, Problem, Span, Version, headers};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::retry::Budget;
use super::{Call, Reply};

/// How long a reply may take before its node is asked whether it is alive, and how long the answer holds.
const PULSE_EVERY: Duration = Duration::from_secs(1);
/// How long a living node takes to answer a trivial request, at most.
pub(super) const PULSE_TIMEOUT: Duration = Duration::from_secs(2);

/// How one attempt failed.
#[derive(Clone, Debug)]
pub(crate) enum Failure {
    /// The request never left.
    NotSent(String),
    /// The request may have arrived, but no node's answer did.
    Lost(String),
    /// A node answered.
    Answered(Problem),
}

#[derive(Debug)]
pub(crate) struct Endpoint {
    /// Without a trailing slash.
    pub url: String,
    http: reqwest::Client,
    /// Set when it has shown that it belongs to the cluster; cleared when it fails to answer.
    up: AtomicBool,
    /// The last answer to "are you alive?", which all waiting calls share.
    pulse: tokio::sync::Mutex<Option<(Instant, bool)>>,
}

/// Checks a URL and writes it in one way. `host:port` stands for `http://host:port`.
pub(super) fn normal_url(text: &str) -> Result<String, Problem> {
    let text = text.trim();
    let refuse = |cause: &str| {
        Problem::invalid(format!("{:?} {cause}: write such as http://127.0.0.1:7400", excerpt(text)))
    };
    let whole = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    let url = Url::parse(&whole).map_err(|error| refuse(&format!("is not a URL ({error})")))?;
    if url.scheme() != "http" {
        return Err(refuse("is not an http URL"));
    }
    if url.query().is_some() || url.fragment().is_some() {
        return Err(refuse("has a query or a fragment"));
    }
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

impl Endpoint {
    pub(super) fn new(url: String, http: reqwest::Client) -> Self {
        Self { url, http, up: AtomicBool::new(false), pulse: tokio::sync::Mutex::new(None) }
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

    async fn is_alive(&self) -> bool {
        let mut pulse = self.pulse.lock().await;
        if let Some((at, alive)) = *pulse
            && at.elapsed() < PULSE_EVERY
        {
            return alive;
        }
        let answer = timeout(PULSE_TIMEOUT, self.http.get(format!("{}/healthz", self.url)).send()).await;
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
            format!("{}{}{}timeout={}", self.url, call.target, call.joint(), Span::from(budget.patience))
        } else {
            format!("{}{}", self.url, call.target)
        };
        let mut request = self.http.request(call.method.clone(), url);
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
            Failure::NotSent(format!("cannot connect to {}: {}", self.url, describe(error)))
        } else {
            Failure::Lost(format!("the connection to {} broke: {}", self.url, describe(error)))
        }
    }
}

/// The innermost cause, which is the one that says something, such as "Connection refused".
pub(crate) fn describe(error: &reqwest::Error) -> String {
    let mut cause: &dyn std::error::Error = error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_accepted_as_people_type_it() {
        for text in ["http://grid:7400", "http://GRID:7400/", " grid:7400 "] {
            assert_eq!(normal_url(text).unwrap(), "http://grid:7400");
        }
        for bad in ["", "ftp://grid", "http://", "grid:port", "http://grid?x"] {
            assert!(normal_url(bad).is_err(), "{bad}");
        }
    }
}
