//! One attempt at a call: the time that it has, and the ways in which it fails.

use std::time::Duration;

use tiergrid_api::Problem;
use tokio::time::Instant;

/// The time that one attempt has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AttemptBudget {
    /// How long the node may wait for a primary: the request's `timeout` parameter.
    pub server_timeout: Duration,
    /// When the client stops waiting for the node.
    pub until: Instant,
}

impl AttemptBudget {
    pub(super) fn of(length: Duration) -> Self {
        Self { server_timeout: length / 2, until: Instant::now() + length }
    }
}

/// How one attempt failed.
#[derive(Clone, Debug)]
pub(crate) enum AttemptError {
    /// The request never left.
    NotSent(String),
    /// The request may have arrived, but no node's answer did.
    Lost(String),
    /// A node answered.
    Answered(Problem),
}

/// The innermost cause, which is the informative one, such as "Connection refused".
pub(crate) fn root_cause(error: &reqwest::Error) -> String {
    let mut cause: &dyn std::error::Error = error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause.to_string()
}
