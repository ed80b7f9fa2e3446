//! Gets, puts and deletes of one entry, which are sent alone or through a [batcher](crate::net::batcher).
//!
//! A batch is one attempt of each of its calls. Every call keeps its own idempotency key, deadline and retries. If
//! a batch is refused as a whole, each call is sent alone, so that one bad call does not fail the others.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::{Method, StatusCode};
use serde_json::value::RawValue;
use tiergrid_api::{
    BatchOperation, BatchReply, BatchRequest, BatchResult, BatchVerb, Consistency, EntryKey, ErrorCode,
    GetReply, GetRequest, Problem, TypeName, Version,
};
use tokio::time::timeout_at;

use super::Routes;
use crate::Result;
use crate::net::attempt::AttemptBudget;
use crate::net::batcher::{Batcher, QueuedCall, Submission};
use crate::net::call::CallLength;
use crate::net::{AttemptError, Endpoint, HttpCall, HttpReply, Retry};

/// A larger document gains nothing from batching.
const BATCHED_DOCUMENT_BYTES_MAX: usize = 16 << 10;

/// The outcome of one attempt at a call on one entry, batched or not.
type Answer = Result<HttpReply, AttemptError>;
type Operation = BatchOperation<Arc<RawValue>>;
type BatcherTable<K, Q> = Mutex<HashMap<K, Arc<Batcher<Q, Answer>>>>;

/// One space's batchers: for gets, one per endpoint, type and consistency; for writes, one per endpoint. An
/// endpoint's key is its address in memory.
#[derive(Debug, Default)]
pub(super) struct Batchers {
    gets: BatcherTable<(usize, TypeName, &'static str), EntryKey>,
    writes: BatcherTable<usize, Operation>,
}

fn batcher<K: Hash + Eq, Q>(table: &BatcherTable<K, Q>, key: K) -> Arc<Batcher<Q, Answer>> {
    table.lock().entry(key).or_default().clone()
}

impl Routes {
    pub async fn get(
        self: &Arc<Self>,
        name: &TypeName,
        key: &EntryKey,
        level: Consistency,
        limit: Duration,
    ) -> Result<HttpReply> {
        let retry = Retry::with(None, CallLength::Short, limit);
        let attempt = |endpoint: Arc<Endpoint>, budget| async move {
            let send = || {
                let routes = self.clone();
                let endpoint = endpoint.clone();
                let call = HttpCall::post(format!("{}/get", self.type_path(name))).consistency(level);
                move |calls| routes.clone().send_gets(endpoint.clone(), call.clone(), calls)
            };
            let submission = self.nodes.options.merge.then(|| {
                let batcher = batcher(
                    &self.batchers.gets,
                    (Arc::as_ptr(&endpoint).addr(), name.clone(), level.as_str()),
                );
                batcher.submit(|| key.clone(), send)
            });
            let alone = || HttpCall::on_entry(Method::GET, &self.type_path(name), key, "").consistency(level);
            self.send_or_await_batch(submission, &endpoint, budget, alone).await
        };
        self.with_retries(self.partition_of_entry(&key.id, key.routing.as_ref()).await, retry, attempt).await
    }

    /// Makes a put or a delete. One that has no idempotency key gets a fresh one.
    pub async fn write(self: &Arc<Self>, mut operation: Operation, limit: Duration) -> Result<HttpReply> {
        let precondition = operation.precondition()?;
        let partition = self.partition_of_entry(&operation.id, operation.routing.as_ref()).await;
        let key = operation.key.get_or_insert_with(|| Self::fresh_key(partition)).clone();
        let retry = Retry::with(Some(key), CallLength::Short, limit);
        let operation = &operation;
        let document = operation.value.as_deref().map_or("", RawValue::get);
        let alone = || {
            let entry = EntryKey { id: operation.id.clone(), routing: operation.routing.clone() };
            let method = if operation.op == BatchVerb::Write { Method::PUT } else { Method::DELETE };
            HttpCall::on_entry(method, &self.type_path(&operation.type_name), &entry, "")
                .parameter("lease", operation.lease)
                .precondition(precondition)
                .body(document.to_owned())
                .write(operation.key.clone())
        };
        let attempt = |endpoint: Arc<Endpoint>, budget| async move {
            let send = || {
                let routes = self.clone();
                let endpoint = endpoint.clone();
                move |calls| routes.clone().send_writes(endpoint.clone(), calls)
            };
            let submission =
                (self.nodes.options.merge && document.len() <= BATCHED_DOCUMENT_BYTES_MAX).then(|| {
                    batcher(&self.batchers.writes, Arc::as_ptr(&endpoint).addr())
                        .submit(|| operation.clone(), send)
                });
            self.send_or_await_batch(submission, &endpoint, budget, alone).await
        };
        self.with_retries(partition, retry, attempt).await
    }

    async fn send_or_await_batch(
        self: &Arc<Self>,
        submission: Option<Submission<Answer>>,
        endpoint: &Endpoint,
        budget: AttemptBudget,
        alone: impl FnOnce() -> HttpCall,
    ) -> Answer {
        let _slot = match submission {
            Some(Submission::Alone(slot)) => Some(slot),
            Some(Submission::Queued(answer)) => match timeout_at(budget.until, answer).await {
                Ok(Ok(answer)) => return answer,
                Ok(Err(_send_alone)) => None,
                Err(_) => return Err(AttemptError::Lost(format!("{} did not answer in time", endpoint.url))),
            },
            None => None,
        };
        // Boxed, so that the many calls that wait in a queue stay small.
        Box::pin(self.attempt(endpoint, &alone(), budget)).await
    }

    async fn send_gets(
        self: Arc<Self>,
        endpoint: Arc<Endpoint>,
        call: HttpCall,
        calls: Vec<QueuedCall<EntryKey, Answer>>,
    ) {
        let (ids, senders) = calls.into_iter().unzip();
        let read = |body: &Bytes| {
            let reply: GetReply<&RawValue> = serde_json::from_slice(body).ok()?;
            let answers = reply.entries.into_iter().map(|entry| match entry {
                Some(entry) => Ok(reply_from_batch(body, StatusCode::OK, entry.version, Some(entry.value))),
                None => Err(AttemptError::Answered(Problem::new(
                    ErrorCode::EntryNotFound,
                    "there is no such entry",
                ))),
            });
            Some(answers.collect())
        };
        self.send_batch(&endpoint, call.json(&GetRequest { ids }), senders, read).await;
    }

    async fn send_writes(
        self: Arc<Self>,
        endpoint: Arc<Endpoint>,
        calls: Vec<QueuedCall<Operation, Answer>>,
    ) {
        let (operations, senders) = calls.into_iter().unzip();
        let read = |body: &Bytes| {
            let reply: BatchReply<&RawValue> = serde_json::from_slice(body).ok()?;
            let answers = reply.results.into_iter().map(|result| match result {
                BatchResult { code: Some(code), detail, .. } => {
                    Some(Err(AttemptError::Answered(Problem::new(code, detail.unwrap_or_default()))))
                }
                BatchResult { version, created, value, .. } => {
                    let status = if created == Some(true) { StatusCode::CREATED } else { StatusCode::OK };
                    Some(Ok(reply_from_batch(body, status, version?, value)))
                }
            });
            answers.collect()
        };
        let call = HttpCall::post(format!("{}/batch", self.path)).json(&BatchRequest { operations });
        self.send_batch(&endpoint, call, senders, read).await;
    }

    async fn send_batch(
        self: &Arc<Self>,
        endpoint: &Endpoint,
        call: Result<HttpCall>,
        senders: Vec<tokio::sync::oneshot::Sender<Answer>>,
        read: impl FnOnce(&Bytes) -> Option<Vec<Answer>>,
    ) {
        let Ok(call) = call else { return };
        let budget = Retry::with(None, CallLength::Short, Duration::MAX).budget();
        let answers = self.attempt(endpoint, &call, budget).await.and_then(|reply| {
            let answers = read(&reply.body).filter(|answers| answers.len() == senders.len());
            answers.ok_or_else(|| AttemptError::Lost(format!("{} sent an unreadable reply", endpoint.url)))
        });
        // A send fails only when its caller has stopped waiting.
        match answers {
            Ok(answers) => {
                senders.into_iter().zip(answers).for_each(|(sender, answer)| drop(sender.send(answer)))
            }
            // Dropping the senders makes each caller send its call alone.
            Err(AttemptError::Answered(problem)) if matches!(problem.code.status(), 400..=413 | 507) => {}
            Err(failure) => senders.into_iter().for_each(|sender| drop(sender.send(Err(failure.clone())))),
        }
    }
}

/// One call's part of a batch's reply, in the form that the call would have got alone.
fn reply_from_batch(
    body: &Bytes,
    status: StatusCode,
    version: Version,
    document: Option<&RawValue>,
) -> HttpReply {
    let body = document.map_or_else(Bytes::new, |document| body.slice_ref(document.get().as_bytes()));
    HttpReply { status, etag: Some(version), forwarded: false, body }
}
