//! Whether and when to try a call again, and what to report when giving up.
//!
//! Once an attempt at a write may have been applied, the call is in doubt. Only an answer that went through the
//! partition's log, or that every attempt would get, ends the doubt.

use std::time::Duration;

use tiergrid_api::limits::TIMEOUT_MAX;
use tiergrid_api::{ErrorCode, IdempotencyKey, Problem};
use tokio::time::{Instant, sleep};

use super::attempt::AttemptBudget;
use super::call::CallLength;
use super::{AttemptError, HttpCall};
use crate::{Error, Result};

const BACKOFF_MIN: Duration = Duration::from_millis(10);
const BACKOFF_MAX: Duration = Duration::from_millis(500);
/// The end of the deadline is kept for the node's reply to arrive. A "not applied" from the node is more useful
/// than a timeout, which leaves a write in doubt.
const REPLY_MARGIN: Duration = Duration::from_millis(250);
/// How much longer than its `timeout` a node may take over a short call.
const SHORT_CALL_SLACK: Duration = Duration::from_secs(2);
/// Longer deadlines are cut to this, because adding them to an `Instant` could overflow.
const DEADLINE_MAX: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Debug)]
pub(crate) struct Retry {
    deadline: Instant,
    /// No attempt starts after this. For a write, it is before the cluster may forget its idempotency key.
    last_start: Instant,
    key: Option<IdempotencyKey>,
    length: CallLength,
    server_timeout: Duration,
    attempt_began: Instant,
    backoff: Duration,
    in_doubt: bool,
}

impl Retry {
    pub fn new(call: &HttpCall, timeout: Duration) -> Self {
        Self::with(call.key.clone(), call.length, timeout)
    }

    pub fn with(key: Option<IdempotencyKey>, length: CallLength, timeout: Duration) -> Self {
        let now = Instant::now();
        let deadline = now + timeout.min(DEADLINE_MAX);
        let last_start = if key.is_some() { deadline.min(now + TIMEOUT_MAX) } else { deadline };
        let server_timeout = length.server_timeout();
        Self {
            deadline,
            last_start,
            key,
            length,
            server_timeout,
            attempt_began: now,
            backoff: BACKOFF_MIN,
            in_doubt: false,
        }
    }

    pub fn in_doubt(&self) -> bool {
        self.in_doubt
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// The time for an attempt that starts now.
    pub fn budget(&mut self) -> AttemptBudget {
        let now = Instant::now();
        self.attempt_began = now;
        let left = self.last_start.saturating_duration_since(now);
        let server_timeout = left
            .saturating_sub(REPLY_MARGIN)
            .max(left / 2)
            .clamp(Duration::from_millis(1), self.server_timeout);
        let until = match self.length {
            CallLength::Short => self.deadline.min(now + server_timeout + SHORT_CALL_SLACK),
            CallLength::Long => self.deadline,
        };
        AttemptBudget { server_timeout, until }
    }

    /// Pauses before the next attempt, or gives the error that ends the call.
    pub async fn after(&mut self, failure: AttemptError) -> Result<()> {
        let detail = match failure {
            AttemptError::NotSent(detail) => detail,
            AttemptError::Lost(detail)
            | AttemptError::Answered(Problem { code: ErrorCode::OutcomeUnknown, detail }) => {
                self.in_doubt = self.key.is_some();
                detail
            }
            AttemptError::Answered(problem) if problem.code.is_transient() => problem.detail,
            AttemptError::Answered(problem) => return Err(self.refusal(problem)),
        };
        if self.attempt_began.elapsed() >= self.server_timeout {
            self.server_timeout = (self.server_timeout * 2).min(TIMEOUT_MAX);
        }
        let backoff = self.backoff.mul_f64(rand::random_range(0.5..1.0));
        self.backoff = (self.backoff * 2).min(BACKOFF_MAX);
        if Instant::now() + backoff + REPLY_MARGIN >= self.last_start {
            return Err(self.unknown(&detail).unwrap_or(Error::Unavailable { detail }));
        }
        sleep(backoff).await;
        Ok(())
    }

    fn refusal(&mut self, problem: Problem) -> Error {
        // A code that this library does not know may stand for anything.
        self.in_doubt |= problem.code == ErrorCode::Unrecognized;
        let unknown = self.unknown(&problem.to_string()).filter(|_| !Self::ends_doubt(problem.code));
        unknown.unwrap_or(Error::Refused(problem))
    }

    /// Whether a refusal proves that no earlier attempt was applied either.
    pub fn ends_doubt(code: ErrorCode) -> bool {
        matches!(code.status(), 400 | 404 | 405 | 409 | 412 | 413)
    }

    fn unknown(&self, detail: &str) -> Option<Error> {
        let key = self.key.clone().filter(|_| self.in_doubt)?;
        Some(Error::Unknown { detail: detail.to_owned(), key })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answered(code: ErrorCode) -> AttemptError {
        AttemptError::Answered(Problem::new(code, "detail"))
    }

    /// The code that a call ends with when it meets `first` and then `rest` again and again.
    async fn final_code(call: &HttpCall, first: AttemptError, rest: AttemptError) -> ErrorCode {
        let mut retry = Retry::new(call, Duration::from_secs(30));
        let mut outcome = retry.after(first).await;
        while outcome.is_ok() {
            outcome = retry.after(rest.clone()).await;
        }
        outcome.unwrap_err().code().unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_is_reported_as_not_applied_only_when_that_is_certain() {
        use ErrorCode::*;
        let lost = AttemptError::Lost(String::new());
        let not_sent = AttemptError::NotSent(String::new());
        let write = HttpCall::post("/").write(None);
        for (first, rest, expected) in [
            (not_sent.clone(), answered(Overloaded), Unavailable),
            (not_sent.clone(), answered(DiskFull), DiskFull),
            (lost.clone(), not_sent, OutcomeUnknown),
            (answered(OutcomeUnknown), answered(Unavailable), OutcomeUnknown),
            (lost.clone(), answered(DiskFull), OutcomeUnknown),
            (lost.clone(), answered(PreconditionFailed), PreconditionFailed),
            (answered(Unrecognized), lost.clone(), OutcomeUnknown),
        ] {
            assert_eq!(
                final_code(&write, first.clone(), rest.clone()).await,
                expected,
                "{first:?}, {rest:?}"
            );
        }
        assert_eq!(final_code(&HttpCall::get("/"), lost.clone(), lost).await, Unavailable);
    }

    #[tokio::test(start_paused = true)]
    async fn no_attempt_at_a_write_outlives_its_key() {
        let began = Instant::now();
        let mut retry = Retry::new(&HttpCall::post("/").write(None), Duration::MAX);
        while retry.after(AttemptError::Lost(String::new())).await.is_ok() {
            sleep(retry.budget().server_timeout).await;
        }
        assert!((TIMEOUT_MAX / 2..=TIMEOUT_MAX).contains(&began.elapsed()));
    }
}
