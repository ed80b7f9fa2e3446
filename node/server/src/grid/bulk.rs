//! Writing many documents at once.
//!
//! Each partition gets its documents in their order, in parts that suit one Raft entry. The parts depend only
//! on the request, so a repeat under the same key meets the same ones, and does those that are missing.

use std::collections::BTreeMap;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::iter;
use tiergrid_api::{BulkError, BulkReply, EntryId, EntryKey, ErrorCode, PartitionId, Problem, Span};
use tiergrid_store::{FieldPath, Operation, WriteReply, WriteRequest, document};

use super::resolved_type::{AttemptError, ResolvedType};
use super::router::unexpected_reply;
use super::{FAN_OUT, Grid, Idempotency, RequestOptions, TypePath};

const PART_BYTES: usize = 512 << 10;
const PART_ENTRIES_MAX: usize = 4096;

/// One partition's next documents, with their places in the request.
#[derive(Default)]
struct Part {
    positions: Vec<usize>,
    entries: Vec<(EntryKey, Bytes)>,
    bytes: usize,
}

/// The start of a request's generated ids. Later requests sort later, which suits both queues and RocksDB.
fn id_prefix() -> Bytes {
    let millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    format!("{millis:011x}{:014x}", rand::random::<u64>() >> 8).into()
}

fn failed(index: usize, Problem { code, detail }: Problem) -> BulkError {
    BulkError { index, code, detail }
}

/// Gives each document its key and its partition.
fn split_by_partition(
    target: &ResolvedType,
    documents: Vec<Bytes>,
    id_prefix: &str,
) -> (BTreeMap<PartitionId, Vec<Part>>, BulkReply) {
    let mut parts = BTreeMap::<_, Vec<Part>>::new();
    let mut reply = BulkReply::default();
    for (place, json) in documents.into_iter().enumerate() {
        let field = |path: &Option<FieldPath>| {
            path.as_ref().map_or(Ok(None), |path| document::key_field(&json, path))
        };
        let locate = || {
            let id = EntryId::new(field(&target.id)?.unwrap_or_else(|| format!("{id_prefix}{place:06x}")))?;
            let key = EntryKey { id, routing: field(&target.routing)?.map(|text| text.parse()).transpose()? };
            Ok((target.partition_of(&key)?, key))
        };
        match locate() {
            Ok((partition, key)) => {
                let parts = parts.entry(partition).or_default();
                if parts
                    .last()
                    .is_none_or(|part| part.bytes >= PART_BYTES || part.positions.len() >= PART_ENTRIES_MAX)
                {
                    parts.push(Part::default());
                }
                let part = parts.last_mut().expect("there is a part with room");
                reply.ids.push(Some(key.id.clone()));
                part.bytes += json.len() + key.id.as_str().len();
                part.positions.push(place);
                part.entries.push((key, json));
            }
            Err(problem) => {
                reply.ids.push(None);
                reply.errors.push(failed(place, problem));
            }
        }
    }
    (parts, reply)
}

impl Grid {
    /// Writes the documents of a body. If none was written, that is an error.
    pub async fn write_many(
        &self,
        path: &TypePath,
        body: Bytes,
        lease: Option<Span>,
        idempotency: Option<Idempotency>,
        options: RequestOptions,
    ) -> Result<BulkReply, Problem> {
        let size = body.len();
        let documents = self.offload_if_large(size, move || document::split(&body)).await?;
        let attempt = async |target: &ResolvedType| {
            let prefix = match &idempotency {
                Some(idempotency) => {
                    self.claim(&target.space, idempotency, id_prefix(), options.deadline()).await?
                }
                None => id_prefix(),
            };
            let sorted = target.clone();
            let documents = documents.clone();
            let (parts, mut reply) = self
                .offload_if_large(size, move || {
                    split_by_partition(&sorted, documents, &String::from_utf8_lossy(&prefix))
                })
                .await;
            let writes = iter(parts).map(|(partition, parts)| {
                self.write_parts(target, partition, parts, lease, idempotency.as_ref(), options)
            });
            for errors in writes.buffer_unordered(FAN_OUT).collect::<Vec<_>>().await {
                reply.errors.extend(errors?);
            }
            Ok(reply)
        };
        let mut reply = self.with_type(path, options.deadline(), attempt).await?;
        reply.errors.sort_by_key(|error| error.index);
        reply.errors.iter().for_each(|error| reply.ids[error.index] = None);
        reply.written = (reply.ids.len() - reply.errors.len()) as u64;
        let most_severe = reply
            .errors
            .iter()
            .min_by_key(|error| (error.code != ErrorCode::OutcomeUnknown, !error.code.is_transient()));
        match most_severe.filter(|_| reply.written == 0) {
            Some(BulkError { index, code, detail }) => {
                Err(Problem::new(*code, format!("at index {index}, {detail}")))
            }
            None => Ok(reply),
        }
    }

    /// Writes one partition's parts in order, and gives the documents that were not written. It fails as a whole only
    /// if the type was redeclared.
    async fn write_parts(
        &self,
        target: &ResolvedType,
        partition: PartitionId,
        parts: Vec<Part>,
        lease: Option<Span>,
        idempotency: Option<&Idempotency>,
        options: RequestOptions,
    ) -> Result<Vec<BulkError>, AttemptError> {
        let mut errors = Vec::new();
        let mut parts = parts.into_iter().enumerate();
        while let Some((number, Part { positions, entries, .. })) = parts.next() {
            let operation = Operation::Bulk { target: target.type_ref.clone(), entries, lease };
            let request =
                WriteRequest { operation, token: idempotency.map(|idempotency| idempotency.part(number)) };
            let problem = match self
                .write_partition(target, partition, request, options.deadline())
                .await
                .map(|routed| routed.value)
            {
                Ok(WriteReply::Bulk(refused)) => {
                    errors.extend(refused.into_iter().map(|(at, problem)| failed(positions[at], problem)));
                    continue;
                }
                Ok(_) => unexpected_reply(),
                Err(AttemptError::Problem(problem)) => problem,
                Err(AttemptError::Redeclared) => return Err(AttemptError::Redeclared),
            };
            // The later parts are not tried, since they would overtake this one.
            let untried = match problem.code {
                ErrorCode::OutcomeUnknown => Problem::new(
                    ErrorCode::Unavailable,
                    "an earlier part of the request was not confirmed: repeat it",
                ),
                _ => problem.clone(),
            };
            errors.extend(positions.into_iter().map(|place| failed(place, problem.clone())));
            errors.extend(
                parts
                    .by_ref()
                    .flat_map(|(_, part)| part.positions)
                    .map(|place| failed(place, untried.clone())),
            );
        }
        Ok(errors)
    }
}
