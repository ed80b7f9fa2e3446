//! Reading a partition for an archive, and restoring an archive's entries into a space.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::iter;
use tiergrid_api::json::excerpt;
use tiergrid_api::limits::PAGE_ENTRIES_MAX;
use tiergrid_api::{
    BackupPage, Cursor, EntryKey, ErrorCode, PartitionId, Problem, RestoreRequest, SavedEntry, SpaceName,
    TypeName, Version, codec,
};
use tiergrid_cluster::coordinator::{RequestId, Space, VERSION_FLOOR_MAX, version_floor};
use tiergrid_store::{Action, IdempotencyToken, Operation, Step, WriteRequest, document};

use super::resolved_type::{AttemptError, ResolvedType};
use super::router::unexpected_reply;
use super::{EntryWrite, FAN_OUT, Grid, Idempotency, RequestOptions, TypePath};
use crate::replica::{
    ArchiveContinuation, ArchivePage, ReplicaCall, ReplicaError, ReplicaReply, archive_gone,
};

/// A page is in memory as entries, on the peer link and as the reply.
const PAGE_MEMORY: usize = 4 << 20;

pub(super) fn write_cursor(continuation: &ArchiveContinuation) -> Cursor {
    Cursor(URL_SAFE_NO_PAD.encode(codec::encode(continuation)))
}

pub(super) fn read_cursor(Cursor(text): &Cursor) -> Result<ArchiveContinuation, Problem> {
    let continuation = URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| codec::decode(&bytes).ok());
    continuation
        .ok_or_else(|| Problem::invalid("the `cursor` is not one that a backup gave: pass it on unchanged"))
}

/// The entries by their types, each with a valid document.
fn validate_and_group(
    entries: Vec<SavedEntry>,
) -> Result<BTreeMap<TypeName, Vec<(EntryKey, Action)>>, Problem> {
    if entries.len() > PAGE_ENTRIES_MAX as usize {
        let detail = format!("`entries` has more than {PAGE_ENTRIES_MAX}: send fewer at a time");
        return Err(Problem::new(ErrorCode::TooLarge, detail));
    }
    let mut types = BTreeMap::<_, Vec<_>>::new();
    for SavedEntry { type_name, id, routing, lease, document, .. } in entries {
        document::validate(document.as_bytes()).map_err(|problem| {
            Problem::new(problem.code, format!("entry {:?}: {}", excerpt(id.as_str()), problem.detail))
        })?;
        let put = Action::Put { document: document.into(), lease };
        types.entry(type_name).or_default().push((EntryKey { id, routing }, put));
    }
    Ok(types)
}

impl Grid {
    /// One page of an archive. The first comes from the primary, and the others from the same replica, even if it no
    /// longer leads.
    pub async fn archive_page(
        &self,
        name: &SpaceName,
        partition: PartitionId,
        cursor: Option<&Cursor>,
        options: RequestOptions,
    ) -> Result<BackupPage, Problem> {
        let deadline = options.deadline();
        let space = self.space(name, deadline).await?;
        let replicas = space.partition(partition)?;
        let _reservation = self.requests.reserve(PAGE_MEMORY, deadline).await?;
        let served = match cursor.map(read_cursor).transpose()? {
            None => self.router.call(&space, partition, &ReplicaCall::Archive(None), deadline).await?.value,
            Some(continuation) => {
                let holder = replicas.replica(continuation.replica).ok_or_else(archive_gone)?;
                let call = ReplicaCall::Archive(Some(continuation));
                let served = call.forward(self.cluster.transport(), holder.node, holder.id, deadline).await;
                served.map_err(|refusal| {
                    if let ReplicaError::Problem(problem) = refusal { problem } else { archive_gone() }
                })?
            }
        };
        let ReplicaReply::Archive(ArchivePage { version, entries, next }) = served else {
            return Err(unexpected_reply());
        };
        let mut page = BackupPage::default();
        page.version = version;
        page.entries = entries.0;
        page.cursor = next.as_ref().map(write_cursor);
        Ok(page)
    }

    /// Writes the entries under new versions. After a failure some of them may be written.
    pub async fn restore(
        &self,
        name: &SpaceName,
        RestoreRequest { restore, above, types: declared, entries, .. }: RestoreRequest,
        idempotency: Option<Idempotency>,
        options: RequestOptions,
    ) -> Result<(), Problem> {
        let bytes = entries.iter().map(|entry| entry.document.len()).sum();
        let types = self.offload_if_large(bytes, move || validate_and_group(entries)).await?;
        let restore = restore.as_ref();
        let space = self.space_for(name, restore, options.deadline()).await?;
        if let Some(idempotency) = &idempotency {
            self.claim(&space, idempotency, Bytes::new(), options.deadline()).await?;
        }
        if let Some(above) = above {
            self.raise_versions(&space, above, options).await?;
        }
        for (type_name, declaration) in declared {
            let path = TypePath { space: name.clone(), name: type_name };
            self.declare(&path, declaration, None, RequestId::random(), restore, options).await?;
        }
        for (number, (type_name, entries)) in types.into_iter().enumerate() {
            let token = idempotency.as_ref().map(|idempotency| idempotency.part(number));
            let attempt = async |target: &ResolvedType| self.put_all(target, &entries, token, options).await;
            let path = TypePath { space: name.clone(), name: type_name };
            let outcome = self.with_type_in_restore(&path, restore, options.deadline(), attempt).await;
            outcome.map_err(|problem| if number > 0 { partly_written(problem) } else { problem })?;
        }
        Ok(())
    }

    async fn raise_versions(
        &self,
        space: &Arc<Space>,
        above: Version,
        options: RequestOptions,
    ) -> Result<(), Problem> {
        if above > VERSION_FLOOR_MAX {
            return Err(Problem::invalid(format!("`above` must be at most {VERSION_FLOOR_MAX}")));
        }
        let call = ReplicaCall::Write(Operation::RaiseVersions(above.max(version_floor())).into());
        self.router.call_all(space, &call, options.deadline()).await.map(drop)
    }

    async fn put_all(
        &self,
        target: &ResolvedType,
        entries: &[(EntryKey, Action)],
        token: Option<IdempotencyToken>,
        options: RequestOptions,
    ) -> Result<(), AttemptError> {
        let mut parts = BTreeMap::<PartitionId, Vec<Step>>::new();
        for (key, action) in entries {
            let (partition, step) = EntryWrite::plain(key.clone(), action.clone()).step(target)?;
            parts.entry(partition).or_default().push(step);
        }
        let several = parts.len() > 1;
        let writes = iter(parts).map(|(partition, steps)| {
            self.write_partition(
                target,
                partition,
                WriteRequest { operation: Operation::Transaction(steps), token },
                options.deadline(),
            )
        });
        let errors = writes.buffer_unordered(FAN_OUT).filter_map(async |outcome| outcome.err());
        match errors.fold(None, async |earlier, later| Some(AttemptError::most_severe(earlier, later))).await
        {
            Some(AttemptError::Problem(problem)) if several => Err(partly_written(problem).into()),
            other => other.map_or(Ok(()), Err),
        }
    }
}

/// A refusal must not say that nothing was applied, when another partition may have been written.
fn partly_written(problem: Problem) -> Problem {
    let detail = format!("only some of the entries may be written. {}", problem.detail);
    Problem::new(if problem.code.status() >= 429 { ErrorCode::OutcomeUnknown } else { problem.code }, detail)
}
