//! Deduplication: the first reply to each idempotency key is stored, and a retry gets that reply.
//!
//! Time is cut into periods as long as the idempotency window. A key is stored under the current period and is found
//! during that one and the next. So it lives for one to two windows, and one range deletion expires a whole period.

use bytes::Bytes;
use tiergrid_api::limits::IDEMPOTENCY_WINDOW;
use tiergrid_api::planted::planted;
use tiergrid_api::{ErrorCode, Problem, Span, codec};

use super::Applier;
use crate::command::{IdempotencyToken, WriteReply};
use crate::error::Result;
use crate::keys;
use crate::state::{Head, State};

fn period(state: &State) -> u64 {
    (state.head.clock.0 - state.token_delay.as_millis()) / IDEMPOTENCY_WINDOW.as_millis() as u64
}

/// The stored reply for a token, or a conflict if its key was used for another request. `None` if the key is new.
pub fn first_reply(
    head: &Head,
    token: IdempotencyToken,
    get: impl Fn(&[u8]) -> Result<Option<Bytes>>,
) -> Result<Option<WriteReply>> {
    for period in head.token_periods.into_iter().flatten() {
        if let Some(stored) = get(&keys::token(period, token.key))? {
            let (request, reply): (u64, WriteReply) = codec::decode(&stored)?;
            let detail =
                "this Idempotency-Key was used for another request: give each request a key of its own";
            return Ok(Some(if request == token.request {
                reply
            } else {
                WriteReply::Failed(Problem::new(ErrorCode::Conflict, detail))
            }));
        }
    }
    Ok(None)
}

impl Applier<'_> {
    pub(super) fn store_reply(&mut self, token: IdempotencyToken, reply: &WriteReply) {
        if planted("no-deduplication") {
            return;
        }
        let period = period(&self.state);
        let head = &mut self.state.head;
        if head.token_periods[0] != Some(period) {
            head.token_periods = [Some(period), head.token_periods[0]];
        }
        self.batch.put(keys::token(period, token.key), codec::encode(&(token.request, reply)).into());
    }

    /// Leaves `gap`, by which the clock advances, out of the age of the keys.
    pub(super) fn delay_tokens(&mut self, gap: Span) {
        let delay = self.state.token_delay.as_millis() + gap.as_millis();
        self.state.token_delay = Span::from_millis(delay);
        self.batch.put(keys::TOKEN_DELAY.to_vec(), codec::encode(&delay).into());
    }

    pub(super) fn forget_old_tokens(&mut self) {
        let now = period(&self.state);
        for kept in &mut self.state.head.token_periods {
            if let Some(old) = kept.take_if(|period| *period + 1 < now) {
                self.batch.clear(keys::tokens(old)..keys::tokens(old + 1));
            }
        }
    }
}
