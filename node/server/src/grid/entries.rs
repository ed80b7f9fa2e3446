//! Reading and writing entries by their keys.

use std::collections::BTreeMap;

use futures_util::stream::iter;
use futures_util::{StreamExt, TryStreamExt};
use tiergrid_api::json::excerpt;
use tiergrid_api::limits::BODY_BYTES_MAX;
use tiergrid_api::{
    ByteSize, EntryKey, ErrorCode, IdempotencyKey, PartitionId, Precondition, Problem, codec,
};
use tiergrid_store::{
    Action, Filter, Found, Operation, Outcome, Read, ReadReply, Step, WriteReply, WriteRequest,
};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::request_budget::ENTRY_BYTES_GUESS;
use super::resolved_type::{AttemptError, ResolvedType};
use super::router::unexpected_reply;
use super::{FAN_OUT, Grid, Idempotency, RequestOptions, Routed, TypePath};

/// What a partition may send for a multi-get while the others are asked too.
const SHARE_BYTES: usize = BODY_BYTES_MAX / FAN_OUT;

/// A change of one entry, before its type is resolved. Its document, if any, has been validated.
pub struct EntryWrite {
    pub key: EntryKey,
    pub precondition: Precondition,
    pub only_if: Option<Box<Filter>>,
    pub action: Action,
    pub idempotency_key: Option<IdempotencyKey>,
}

impl EntryWrite {
    /// A write with no condition and no idempotency key.
    pub(super) fn plain(key: EntryKey, action: Action) -> Self {
        Self { key, precondition: Precondition::None, only_if: None, action, idempotency_key: None }
    }

    pub(super) fn step(&self, target: &ResolvedType) -> Result<(PartitionId, Step), Problem> {
        let key = match &self.action {
            Action::Put { document, .. } => target.key_of(&self.key, document)?,
            _ => self.key.clone(),
        };
        let precondition = self.precondition;
        let only_if = self.only_if.clone();
        let action = self.action.clone();
        Ok((
            target.partition_of(&key)?,
            Step { target: target.type_ref.clone(), key, precondition, only_if, action },
        ))
    }
}

/// Hashes what the step means and not the HTTP request, so that a repeat may be spelled another way or be part of a
/// batch.
pub(super) fn request_hash(Step { target, key, precondition, only_if, action }: &Step) -> u64 {
    let head = &(&target.name, key, precondition, only_if);
    match action {
        Action::Put { document, lease } => {
            xxh3_64_with_seed(document.trim_ascii(), xxh3_64(&codec::encode(&(head, lease))))
        }
        other => xxh3_64(&codec::encode(&(head, other))),
    }
}

fn size_of(found: &[Option<Found>]) -> usize {
    found.iter().flatten().map(|found| found.entry.document.len()).sum()
}

impl Grid {
    pub async fn get(
        &self,
        path: &TypePath,
        key: &EntryKey,
        options: RequestOptions,
    ) -> Result<Routed<Found>, Problem> {
        let deadline = options.deadline();
        let attempt = async |target: &ResolvedType| {
            let read = Read::Get { target: target.type_ref.clone(), key: key.clone() };
            self.read_partition(target, target.partition_of(key)?, read, options.consistency, deadline).await
        };
        self.with_type(path, deadline, attempt).await?.and_then(|reply| match reply {
            ReadReply::Get(Some(found)) => Ok(found),
            ReadReply::Get(None) => {
                let detail = format!("type `{}` has no entry {:?}", path.name, excerpt(key.id.as_str()));
                Err(Problem::new(ErrorCode::EntryNotFound, detail))
            }
            _ => Err(unexpected_reply()),
        })
    }

    pub async fn write_entry(
        &self,
        path: &TypePath,
        write: &EntryWrite,
        options: RequestOptions,
    ) -> Result<Routed<Outcome>, Problem> {
        let deadline = options.deadline();
        let attempt = async |target: &ResolvedType| {
            let (partition, step) = write.step(target)?;
            let idempotency = write
                .idempotency_key
                .clone()
                .map(|key| Idempotency { key, request_hash: request_hash(&step) });
            let token = self.token_for_single_write(&target.space, partition, idempotency, deadline).await?;
            self.write_partition(
                target,
                partition,
                WriteRequest { operation: Operation::Entry(step), token },
                deadline,
            )
            .await
        };
        self.with_type(path, deadline, attempt).await?.and_then(|reply| match reply {
            WriteReply::Entry(outcome) => Ok(outcome),
            _ => Err(unexpected_reply()),
        })
    }

    /// The entries in the order of their keys. Each partition's are of one moment.
    pub async fn get_many(
        &self,
        path: &TypePath,
        keys: &[EntryKey],
        options: RequestOptions,
    ) -> Result<Routed<Vec<Option<Found>>>, Problem> {
        let attempt = async |target: &ResolvedType| {
            let mut positions = BTreeMap::<PartitionId, Vec<usize>>::new();
            for (place, key) in keys.iter().enumerate() {
                positions.entry(target.partition_of(key)?).or_default().push(place);
            }
            let fetch = async |partition: PartitionId, bytes_max: usize| {
                let keys = positions[&partition].iter().map(|place| keys[*place].clone()).collect();
                let read = Read::GetMany { target: target.type_ref.clone(), keys, bytes_max };
                self.read_partition(target, partition, read, options.consistency, options.deadline())
                    .await?
                    .and_then(|reply| match reply {
                        ReadReply::GetMany(found) => Ok((partition, found)),
                        _ => Err(AttemptError::from(unexpected_reply())),
                    })
            };
            let mut all = Routed { value: vec![None; keys.len()], served_by: None };
            let mut room = BODY_BYTES_MAX;
            let engine = &self.host.node_context().engine;
            let mut reserved = keys.len() * ENTRY_BYTES_GUESS;
            let mut reservation =
                self.requests.reserve_for_read(engine, reserved, options.deadline()).await?;
            let mut parts = iter(positions.keys())
                .map(|partition| fetch(*partition, SHARE_BYTES))
                .buffer_unordered(FAN_OUT);
            while let Some(Routed { value: (partition, mut found), served_by }) = parts.try_next().await? {
                if found.len() < positions[&partition].len() {
                    found = fetch(partition, room + 1).await?.value.1;
                }
                room = room.checked_sub(size_of(&found)).ok_or_else(too_much)?;
                reservation.grow((BODY_BYTES_MAX - room).saturating_sub(reserved))?;
                reserved = reserved.max(BODY_BYTES_MAX - room);
                positions[&partition].iter().zip(found).for_each(|(place, found)| all.value[*place] = found);
                all.served_by = all.served_by.or(served_by);
            }
            Ok(all)
        };
        self.with_type(path, options.deadline(), attempt).await
    }
}

fn too_much() -> Problem {
    let detail =
        format!("the entries come to more than {}: ask for fewer at a time", ByteSize(BODY_BYTES_MAX as u64));
    Problem::new(ErrorCode::TooLarge, detail)
}
