//! Reads a request's body, within its size limit and the memory budget for requests in flight.

use std::time::Duration;

use actix_web::dev::{Payload, RequestHead};
use actix_web::http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use tiergrid_api::{ByteSize, ErrorCode, Problem};
use tokio::time::{Instant, timeout_at};

use super::state::HttpState;
use crate::grid::Reservation;

/// The limit of a body that holds settings or a declaration.
pub const SETTINGS_BYTES_MAX: usize = 4 << 20;
/// A request fails, and its memory is released, if its body falls behind this rate by more than the client timeout.
const BYTES_PER_SECOND_MIN: u64 = 16 << 10;
/// The minimum rate while other requests are waiting for memory, and how far a client may fall behind it.
const CONTENDED_BYTES_PER_SECOND_MIN: u64 = 4 << 20;
const CONTENDED_GRACE: Duration = Duration::from_secs(3);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// A body is in memory this many times: as received, as commands, in the log and in the store's batch.
const COPIES: usize = 4;

/// A body, which counts against the node's memory until this is dropped.
pub struct Body {
    pub bytes: Bytes,
    _reservation: Reservation,
}

/// Enforces a minimum rate: bytes earn `grace`, and each check spends some. It counts checks rather than time,
/// so that a pause of this process is not blamed on the client.
struct MinimumRate {
    grace: Duration,
    grace_max: Duration,
    bytes_per_second: u64,
}

impl MinimumRate {
    fn new(grace_max: Duration, bytes_per_second: u64) -> Self {
        Self { grace: grace_max, grace_max, bytes_per_second }
    }

    fn record(&mut self, bytes: usize) {
        let earned = Duration::from_nanos(bytes as u64 * 1_000_000_000 / self.bytes_per_second);
        self.grace = self.grace_max.min(self.grace + earned);
    }

    /// Spends the grace of one check, and returns whether none is left.
    fn tick_and_check_expired(&mut self) -> bool {
        self.grace = self.grace.saturating_sub(CHECK_INTERVAL);
        self.grace.is_zero()
    }
}

pub async fn read(
    state: &HttpState,
    head: &RequestHead,
    payload: &mut Payload,
    limit: usize,
    deadline: Instant,
) -> Result<Body, Problem> {
    if head.headers().get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
        return Err(Problem::invalid("the body has a Content-Encoding: send it uncompressed"));
    }
    let too_large = || {
        let detail = format!(
            "the body is larger than this call's limit of {}: send less at a time",
            ByteSize(limit as u64)
        );
        Problem::new(ErrorCode::TooLarge, detail)
    };
    let content_length =
        head.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    if content_length.is_some_and(|length| length > limit) {
        return Err(too_large());
    }
    let mut reservation =
        state.grid.requests.reserve(COPIES * content_length.unwrap_or_default(), deadline).await?;
    let mut bytes = BytesMut::with_capacity(content_length.unwrap_or_default());
    let mut rate = MinimumRate::new(state.client_timeout, BYTES_PER_SECOND_MIN);
    let mut contended_rate = MinimumRate::new(CONTENDED_GRACE, CONTENDED_BYTES_PER_SECOND_MIN);
    let mut due = Instant::now() + CHECK_INTERVAL;
    while content_length != Some(bytes.len()) {
        let chunk = match timeout_at(due, payload.next()).await {
            Ok(None) => break,
            Ok(Some(chunk)) => chunk
                .map_err(|error| Problem::invalid(format!("the body was not received whole: {error}")))?,
            Err(_) if rate.tick_and_check_expired() => {
                return Err(Problem::invalid(
                    "the body arrived too slowly: send it without long pauses, or less of it at a time",
                ));
            }
            Err(_) if state.grid.requests.has_waiters() && contended_rate.tick_and_check_expired() => {
                let detail =
                    "the body arrived slowly while other requests waited for its memory: send less at a time";
                return Err(Problem::new(ErrorCode::Overloaded, detail));
            }
            Err(_) => {
                due = Instant::now() + CHECK_INTERVAL;
                continue;
            }
        };
        if bytes.len() + chunk.len() > limit {
            return Err(too_large());
        }
        if content_length.is_none() {
            reservation.grow(COPIES * chunk.len())?;
        }
        bytes.extend_from_slice(&chunk);
        rate.record(chunk.len());
        contended_rate.record(chunk.len());
    }
    Ok(Body { bytes: bytes.freeze(), _reservation: reservation })
}
