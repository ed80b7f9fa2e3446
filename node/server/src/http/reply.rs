//! Builds responses. This is the one place where a [`Problem`] becomes an HTTP status.

use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::http::StatusCode;
use actix_web::http::header::{CONTENT_TYPE, ETAG, HeaderName, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE};
use bytes::Bytes;
use serde::Serialize;
use tiergrid_api::{ErrorCode, Problem, Tier, Version, headers};
use tiergrid_cluster::NodeId;

use crate::grid::Grid;

const LARGE_BYTES: u64 = 64 << 10;

pub type HandlerResult = Result<HttpResponse, Problem>;

/// A reply whose body is already JSON.
pub fn raw(status: StatusCode, json: impl Into<Bytes>) -> HttpResponse {
    let mut response = HttpResponse::with_body(status, BoxBody::new(json.into()));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

pub fn json(status: StatusCode, value: &impl Serialize) -> HttpResponse {
    raw(status, serde_json::to_vec(value).expect("a reply suits JSON"))
}

pub fn ok(value: &impl Serialize) -> HandlerResult {
    Ok(json(StatusCode::OK, value))
}

/// A response with the body `{}`.
pub fn empty(status: StatusCode) -> HandlerResult {
    Ok(raw(status, "{}"))
}

pub fn problem(problem: &Problem) -> HttpResponse {
    #[derive(Serialize)]
    struct Details<'a> {
        r#type: &'a str,
        title: &'a str,
        status: u16,
        code: ErrorCode,
        detail: &'a str,
    }
    let status = StatusCode::from_u16(problem.code.status()).expect("every code has a valid status");
    let title = status.canonical_reason().unwrap_or_default();
    let details = Details {
        r#type: "about:blank",
        title,
        status: status.as_u16(),
        code: problem.code,
        detail: &problem.detail,
    };
    let mut response = json(status, &details);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    if problem.code.is_transient() {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    if problem.code == ErrorCode::Unauthenticated {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

/// Backpressure for reads: replaces the response with an error if unsent responses already take too much memory.
/// Use it only for a request that changed nothing.
pub fn admit_if_room(grid: &Grid, response: HttpResponse) -> HandlerResult {
    if let BodySize::Sized(bytes) = response.body().size() {
        grid.requests.admit_reply(bytes as usize)?;
    }
    Ok(response)
}

/// Makes a large reply count against the node's memory until it is sent.
pub fn charge_to_budget(grid: &Grid, response: HttpResponse) -> HttpResponse {
    if !matches!(response.body().size(), BodySize::Sized(LARGE_BYTES..)) {
        return response;
    }
    response.map_body(|_, body| {
        body.try_into_bytes().map_or_else(|stream| stream, |bytes| BoxBody::new(grid.requests.unsent(bytes)))
    })
}

/// Adds the headers that carry an entry's metadata.
pub trait EntryHeaders {
    fn version(self, version: Version) -> Self;
    fn tier(self, tier: Tier) -> Self;
    /// Names the node that did the work, if it was another.
    fn served_by(self, grid: &Grid, node: Option<NodeId>) -> Self;
}

impl EntryHeaders for HttpResponse {
    fn version(mut self, version: Version) -> Self {
        self.headers_mut()
            .insert(ETAG, HeaderValue::try_from(version.to_etag()).expect("digits suit a header"));
        self
    }

    fn tier(mut self, tier: Tier) -> Self {
        self.headers_mut().insert(
            const { HeaderName::from_static(headers::TIER) },
            HeaderValue::from_static(tier.as_str()),
        );
        self
    }

    fn served_by(mut self, grid: &Grid, node: Option<NodeId>) -> Self {
        if let Some(node) = node.and_then(|node| grid.cluster.metadata().name_of(node).cloned()) {
            let value = HeaderValue::from_str(node.as_str()).expect("a name suits a header");
            self.headers_mut().insert(const { HeaderName::from_static(headers::SERVED_BY) }, value);
        }
        self
    }
}
