//! Writing many documents in one request.
//!
//! When some partitions fail, the whole request is repeated under the same idempotency key, so those that had
//! succeeded return their first reply again. A final outcome from one attempt is never replaced by a later failure.

use bytes::Bytes;
use serde::Serialize;
use tiergrid_api::{BulkError, BulkReply, EntryId, ErrorCode, IdempotencyKey, Problem};

use super::Entries;
use crate::json::not_json;
use crate::net::{AttemptError, HttpCall, Retry};
use crate::request::{awaitable, idempotency_key_option};
use crate::{Error, Result};

impl<T> Entries<T> {
    /// Stores many documents, up to 64 MiB, and returns their ids in order. The ids come from the type's id field
    /// if it has one, and are generated otherwise.
    ///
    /// It is not atomic: if only some were stored, the error is [`Error::Partial`].
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let new = [10, 20].map(|total| Order { customer: "cy".into(), total });
    /// let ids = orders.put_all(&new).await?;
    /// assert_eq!(orders.get(&ids[1]).await?.unwrap().value.total, 20);
    /// # });
    /// ```
    pub fn put_all<'a>(&self, values: impl IntoIterator<Item = &'a T>) -> PutAll
    where
        T: Serialize + 'a,
    {
        let array = serde_json::to_vec(&values.into_iter().collect::<Vec<_>>());
        PutAll { entries: self.cast(), body: array.map(Bytes::from).map_err(not_json), idempotency_key: None }
    }

    /// As [`put_all`](Self::put_all), for documents that are already a JSON array or JSON Lines.
    pub fn put_all_json(&self, json: impl Into<Vec<u8>>) -> PutAll {
        PutAll { entries: self.cast(), body: Ok(json.into().into()), idempotency_key: None }
    }
}

/// The request of [`Entries::put_all`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct PutAll {
    entries: Entries<()>,
    body: Result<Bytes>,
    idempotency_key: Option<IdempotencyKey>,
}

impl PutAll {
    idempotency_key_option!();

    async fn send(self) -> Result<Vec<EntryId>> {
        let call =
            HttpCall::post(self.entries.path("/entries")?).body(self.body?).write(self.idempotency_key);
        let key = call.key.clone().expect("a write has a key");
        let nodes = &self.entries.space.routes()?.nodes;
        let mut retry = Retry::new(&call, self.entries.space.timeout);
        let mut reply: BulkReply = nodes.send(&call, &mut retry).await?.json()?;
        let mut in_doubt = retry.in_doubt();
        while let Some(open) = reply.errors.iter().find(|error| is_retryable(error)) {
            if retry
                .after(AttemptError::Answered(Problem::new(ErrorCode::Unavailable, &open.detail)))
                .await
                .is_err()
            {
                break;
            }
            let next = nodes.send(&call, &mut retry).await;
            in_doubt = retry.in_doubt();
            let Ok(next) = next else { break };
            merge_retry_reply(&mut reply, next.json()?);
        }
        if reply.errors.is_empty() {
            return Ok(reply.ids.into_iter().flatten().collect());
        }
        for error in reply.errors.iter_mut().filter(|error| in_doubt && !Retry::ends_doubt(error.code)) {
            error.code = ErrorCode::OutcomeUnknown;
        }
        Err(Error::Partial { reply, key })
    }
}

awaitable!(PutAll => Vec<EntryId>);

/// Whether another attempt may change the document's outcome.
fn is_retryable(error: &BulkError) -> bool {
    error.code.is_transient() || error.code == ErrorCode::OutcomeUnknown
}

/// Adds what a later attempt found out about the documents that had failed.
fn merge_retry_reply(reply: &mut BulkReply, mut later: BulkReply) {
    later.errors.sort_by_key(|error| error.index);
    reply.errors.retain_mut(|error| {
        if let Some(id) = later.ids.get_mut(error.index).and_then(Option::take)
            && let Some(place) = reply.ids.get_mut(error.index)
        {
            *place = Some(id);
            reply.written += 1;
            return false;
        }
        if let Ok(at) = later.errors.binary_search_by_key(&error.index, |error| error.index)
            && (error.code != ErrorCode::OutcomeUnknown || Retry::ends_doubt(later.errors[at].code))
        {
            *error = later.errors[at].clone();
        }
        true
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(outcomes: &[Result<&str, ErrorCode>]) -> BulkReply {
        let ids: Vec<_> = outcomes.iter().map(|outcome| outcome.ok().map(|id| id.parse().unwrap())).collect();
        let error = |(index, outcome): (usize, &Result<_, _>)| {
            Some(BulkError { index, code: outcome.err()?, detail: String::new() })
        };
        let errors = outcomes.iter().enumerate().filter_map(error).collect();
        BulkReply { written: ids.iter().flatten().count() as u64, ids, errors }
    }

    #[test]
    fn a_later_attempt_never_undoes_what_an_earlier_one_showed() {
        use ErrorCode::*;
        let mut all = reply(&[Ok("a"), Err(Unavailable), Err(OutcomeUnknown), Err(OutcomeUnknown)]);
        merge_retry_reply(
            &mut all,
            reply(&[Err(Unavailable), Ok("b"), Err(Overloaded), Err(UniqueViolation)]),
        );
        assert_eq!(all, reply(&[Ok("a"), Ok("b"), Err(OutcomeUnknown), Err(UniqueViolation)]));
    }
}
