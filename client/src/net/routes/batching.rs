//! Gets, puts and deletes of one entry, which travel alone or in a [batcher](crate::net::batcher)'s batch.
//!
//! A batch is one attempt of each of its calls. Every call keeps its own key, deadline and retries, and a batch
//! that is refused as a whole sends each of them alone, so that no call fails for another's fault.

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
use crate::net::attempt::Budget;
use crate::net::call::Pace;
use crate::net::lane::{Lane, Rider, Seat};
use crate::net::{Call, Endpoint, Failure, Reply, Retry};

/// A larger document gains nothing from company.
const MERGED_DOCUMENT_BYTES_MAX: usize = 16 << 10;

/// What a call on one entry gives, however it travelled.
type Answer = Result<Reply, Failure>;
type Operation = BatchOperation<Arc<RawValue>>;
type LaneTable<K, Q> = Mutex<HashMap<K, Arc<Lane<Q, Answer>>>>;

/// One space's lanes. An endpoint is known by its address in memory.
#[derive(Debug, Default)]
pub(super) struct Lanes {
    gets: LaneTable<(usize, TypeName, &'static str), EntryKey>,
    writes: LaneTable<usize, Operation>,
}

fn lane<K: Hash + Eq, Q>(table: &LaneTable<K, Q>, key: K) -> Arc<Lane<Q, Answer>> {
    table.lock().entry(key).or_default().clone()
}

impl Routes {
    pub async fn get(
        self: &Arc<Self>,
        name: &TypeName,
        key: &EntryKey,
        level: Consistency,
        limit: Duration,
    ) -> Result<Reply> {
        let retry = Retry::with(None, Pace::Brief, limit);
        let attempt = |endpoint: Arc<Endpoint>, budget| async move {
            let send = || {
                let routes = self.clone();
                let endpoint = endpoint.clone();
                let call = Call::post(format!("{}/get", self.type_path(name))).consistency(level);
                move |riders| routes.clone().send_gets(endpoint.clone(), call.clone(), riders)
            };
            let seat = self.nodes.options.merge.then(|| {
                let lane =
                    lane(&self.lanes.gets, (Arc::as_ptr(&endpoint).addr(), name.clone(), level.as_str()));
                lane.enter(|| key.clone(), send)
            });
            let alone = || Call::on_entry(Method::GET, &self.type_path(name), key, "").consistency(level);
            self.ride(seat, &endpoint, budget, alone).await
        };
        self.persist(self.partition_of_entry(&key.id, key.routing.as_ref()).await, retry, attempt).await
    }

    /// Makes a put or a delete. One that has no idempotency key gets a fresh one.
    pub async fn write(self: &Arc<Self>, mut operation: Operation, limit: Duration) -> Result<Reply> {
        let precondition = operation.precondition()?;
        let partition = self.partition_of_entry(&operation.id, operation.routing.as_ref()).await;
        let key = operation.key.get_or_insert_with(|| Self::fresh_key(partition)).clone();
        let retry = Retry::with(Some(key), Pace::Brief, limit);
        let operation = &operation;
        let document = operation.value.as_deref().map_or("", RawValue::get);
        let alone = || {
            let entry = EntryKey { id: operation.id.clone(), routing: operation.routing.clone() };
            let method = if operation.op == BatchVerb::Write { Method::PUT } else { Method::DELETE };
            Call::on_entry(method, &self.type_path(&operation.type_name), &entry, "")
                .parameter("lease", operation.lease)
                .precondition(precondition)
                .body(document.to_owned())
                .write(operation.key.clone())
        };
        let attempt = |endpoint: Arc<Endpoint>, budget| async move {
            let send = || {
                let routes = self.clone();
                let endpoint = endpoint.clone();
                move |riders| routes.clone().send_writes(endpoint.clone(), riders)
            };
            let seat = (self.nodes.options.merge && document.len() <= MERGED_DOCUMENT_BYTES_MAX).then(|| {
                lane(&self.lanes.writes, Arc::as_ptr(&endpoint).addr()).enter(|| operation.clone(), send)
            });
            self.ride(seat, &endpoint, budget, alone).await
        };
        self.persist(partition, retry, attempt).await
    }

    async fn ride(
        self: &Arc<Self>,
        seat: Option<Seat<Answer>>,
        endpoint: &Endpoint,
        budget: Budget,
        alone: impl FnOnce() -> Call,
    ) -> Answer {
        let _slot = match seat {
            Some(Seat::Alone(slot)) => Some(slot),
            Some(Seat::Queued(answer)) => match timeout_at(budget.until, answer).await {
                Ok(Ok(answer)) => return answer,
                Ok(Err(_go_alone)) => None,
                Err(_) => return Err(Failure::Lost(format!("{} did not answer in time", endpoint.url))),
            },
            None => None,
        };
        // Boxed, so that the many calls that wait in a queue stay small.
        Box::pin(self.attempt(endpoint, &alone(), budget)).await
    }

    async fn send_gets(
        self: Arc<Self>,
        endpoint: Arc<Endpoint>,
        call: Call,
        riders: Vec<Rider<EntryKey, Answer>>,
    ) {
        let (ids, senders) = riders.into_iter().unzip();
        let read = |body: &Bytes| {
            let reply: GetReply<&RawValue> = serde_json::from_slice(body).ok()?;
            let answers = reply.entries.into_iter().map(|entry| match entry {
                Some(entry) => Ok(part(body, StatusCode::OK, entry.version, Some(entry.value))),
                None => {
                    Err(Failure::Answered(Problem::new(ErrorCode::EntryNotFound, "there is no such entry")))
                }
            });
            Some(answers.collect())
        };
        self.send_batch(&endpoint, call.json(&GetRequest { ids }), senders, read).await;
    }

    async fn send_writes(self: Arc<Self>, endpoint: Arc<Endpoint>, riders: Vec<Rider<Operation, Answer>>) {
        let (operations, senders) = riders.into_iter().unzip();
        let read = |body: &Bytes| {
            let reply: BatchReply<&RawValue> = serde_json::from_slice(body).ok()?;
            let answers = reply.results.into_iter().map(|result| match result {
                BatchResult { code: Some(code), detail, .. } => {
                    Some(Err(Failure::Answered(Problem::new(code, detail.unwrap_or_default()))))
                }
                BatchResult { version, created, value, .. } => {
                    let status = if created == Some(true) { StatusCode::CREATED } else { StatusCode::OK };
                    Some(Ok(part(body, status, version?, value)))
                }
            });
            answers.collect()
        };
        let call = Call::post(format!("{}/batch", self.path)).json(&BatchRequest { operations });
        self.send_batch(&endpoint, call, senders, read).await;
    }

    async fn send_batch(
        self: &Arc<Self>,
        endpoint: &Endpoint,
        call: Result<Call>,
        senders: Vec<tokio::sync::oneshot::Sender<Answer>>,
        read: impl FnOnce(&Bytes) -> Option<Vec<Answer>>,
    ) {
        let Ok(call) = call else { return };
        let budget = Retry::with(None, Pace::Brief, Duration::MAX).budget();
        let answers = self.attempt(endpoint, &call, budget).await.and_then(|reply| {
            let answers = read(&reply.body).filter(|answers| answers.len() == senders.len());
            answers.ok_or_else(|| Failure::Lost(format!("{} sent an unreadable reply", endpoint.url)))
        });
        // A send fails only when its caller has stopped waiting.
        match answers {
            Ok(answers) => {
                senders.into_iter().zip(answers).for_each(|(sender, answer)| drop(sender.send(answer)))
            }
            Err(Failure::Answered(problem)) if matches!(problem.code.status(), 400..=413 | 507) => {}
            Err(failure) => senders.into_iter().for_each(|sender| drop(sender.send(Err(failure.clone())))),
        }
    }
}

/// One call's share of a batch's reply, as if it had come alone.
fn part(body: &Bytes, status: StatusCode, version: Version, document: Option<&RawValue>) -> Reply {
    let body = document.map_or_else(Bytes::new, |document| body.slice_ref(document.get().as_bytes()));
    Reply { status, etag: Some(version), forwarded: false, body }
}
