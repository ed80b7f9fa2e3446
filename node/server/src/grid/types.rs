//! Declaring and describing types.
//!
//! A change of the id or routing field is first *pending* in the metadata. Every partition is then sealed against writes of
//! the type, and the change takes effect only if all of them had no entries of it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tiergrid_api::limits::TIMEOUT_DEFAULT;
use tiergrid_api::{
    Declaration, ErrorCode, IndexDeclaration, IndexState, IndexView, Problem, RestoreName, SpaceName,
    TypeName, TypeView, Version,
};
use tiergrid_cluster::coordinator::{Command, Outcome, RequestId, Space, TypeRecord};
use tiergrid_store::{Operation, Read, ReadReply, Revision, TypeSummary, WriteReply, check_declaration};
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::router::unexpected_reply;
use super::{Grid, RequestOptions, TypePath};
use crate::replica::{ReplicaCall, ReplicaReply, declare_request};

const RESUME_INTERVAL: Duration = Duration::from_secs(2);

/// On the coordinator, finishes the pending declarations whose nodes died before they could.
pub(super) async fn resume_declarations(grid: Weak<Grid>) {
    loop {
        sleep(RESUME_INTERVAL).await;
        let Some(grid) = grid.upgrade() else { return };
        if grid.cluster.coordinator() != Some(grid.cluster.me().id) {
            continue;
        }
        for space in grid.cluster.metadata().spaces.values() {
            for (name, record) in space.types.iter().filter(|(_, record)| record.pending.is_some()) {
                if let Err(problem) =
                    grid.resolve_pending(space, name, record, Instant::now() + TIMEOUT_DEFAULT).await
                {
                    debug!(space = %space.name, %name, %problem, "a declaration is still pending");
                }
            }
        }
    }
}

impl Grid {
    /// Seals the type in every partition, and records whether its pending declaration takes effect.
    async fn resolve_pending(
        &self,
        space: &Arc<Space>,
        name: &TypeName,
        record: &TypeRecord,
        deadline: Instant,
    ) -> Result<(), Problem> {
        let seal = Operation::Seal { name: name.clone(), revision: Revision(record.revision.next().0) };
        let sealed = self.router.call_all(space, &ReplicaCall::Write(seal.into()), deadline).await?;
        let accept = sealed
            .iter()
            .all(|served| matches!(served, ReplicaReply::Write(WriteReply::Sealed { empty: true })));
        let command =
            Command::Resolve { space: space.id, name: name.clone(), revision: record.revision, accept };
        self.cluster.submit(RequestId::random(), command, deadline).await.map(drop)
    }

    /// Returns once every partition has the declaration.
    pub async fn declare(
        &self,
        path: &TypePath,
        wanted: Declaration,
        if_revision: Option<Version>,
        id: RequestId,
        restore: Option<&RestoreName>,
        options: RequestOptions,
    ) -> Result<(), Problem> {
        let deadline = options.deadline();
        let mut submitted = false;
        loop {
            let space = self.cluster.sync(deadline).await?.space(&path.space)?.clone();
            space.check_access(restore)?;
            check_declaration(&wanted, space.partition_count())?;
            let record = space.types.get(&path.name);
            if let Some(record) = record.filter(|record| record.pending.is_some()) {
                self.resolve_pending(&space, &path.name, record, deadline).await.map_err(still_pending)?;
            } else if let Some(record) = record.filter(|_| submitted) {
                if (&record.declaration.id, &record.declaration.routing) != (&wanted.id, &wanted.routing) {
                    return Err(Problem::new(
                        ErrorCode::Conflict,
                        format!(
                            "type `{}` has entries, so its `id` and `routing` cannot change: repeat them as they are, or remove the entries first",
                            path.name
                        ),
                    ));
                }
                let call = ReplicaCall::Write(declare_request(&path.name, record));
                return self
                    .router
                    .call_all(&space, &call, deadline)
                    .await
                    .map_err(still_pending)?
                    .into_iter()
                    .try_for_each(|served| match served {
                        ReplicaReply::Write(WriteReply::Failed(problem)) => Err(problem),
                        _ => Ok(()),
                    });
            } else if submitted {
                return Err(Problem::new(
                    ErrorCode::Conflict,
                    "the space was dropped after this request was first made: use a new Idempotency-Key",
                ));
            } else {
                let command = Command::Declare {
                    space: space.id,
                    name: path.name.clone(),
                    declaration: wanted.clone(),
                    if_revision: if_revision.map(|revision| tiergrid_cluster::Revision(revision.0)),
                };
                submitted = self.cluster.submit(id, command, deadline).await? != Outcome::Outdated;
            }
        }
    }

    /// Every type that was declared or written to.
    pub async fn types(&self, name: &SpaceName, options: RequestOptions) -> Result<Vec<TypeView>, Problem> {
        let space = self.any_space(name, options.deadline()).await?;
        let mut parts: BTreeMap<TypeName, Vec<TypeSummary>> =
            space.types.keys().map(|name| (name.clone(), Vec::new())).collect();
        for served in self
            .router
            .call_all(&space, &ReplicaCall::Read(Read::Types, options.consistency), options.deadline())
            .await?
        {
            let ReplicaReply::Read(ReadReply::Types(types)) = served else { return Err(unexpected_reply()) };
            types
                .into_iter()
                .for_each(|summary| parts.entry(summary.name.clone()).or_default().push(summary));
        }
        let view = |(name, parts): (TypeName, Vec<TypeSummary>)| {
            let record = space.types.get(&name);
            let declaration = record.map(|record| record.declaration.clone()).unwrap_or_default();
            let revision = Version(record.map_or(0, |record| record.revision.0));
            let entries = parts.iter().map(|part| part.entries).sum();
            let indexes =
                declaration.indexes.into_iter().map(|index| index_view(index, &parts, &space)).collect();
            TypeView { name, id: declaration.id, routing: declaration.routing, entries, indexes, revision }
        };
        Ok(parts.into_iter().map(view).collect())
    }
}

/// An index's state is that of its slowest partition.
fn index_view(declared: IndexDeclaration, parts: &[TypeSummary], space: &Space) -> IndexView {
    let name = declared.name();
    let IndexDeclaration { fields, unique, .. } = declared;
    let found: Vec<_> = parts
        .iter()
        .flat_map(|part| &part.indexes)
        .filter(|index| index.name == name && index.unique == unique)
        .collect();
    let unknown = (found.len() < space.partitions.len()).then_some(IndexState::Building);
    let state = found.iter().map(|index| index.state).chain(unknown).max().unwrap_or(IndexState::Building);
    let done: u64 = found.iter().map(|index| index.entries).sum();
    let all: u64 = parts.iter().map(|part| part.entries).sum();
    let progress = if state == IndexState::Ready { 100 } else { (done * 100 / all.max(1)).min(99) as u8 };
    let problem = found.iter().find_map(|index| index.problem.clone());
    IndexView { name, fields, unique, state, progress, problem }
}

/// The metadata has the change by now, so it will be carried through.
fn still_pending(cause: Problem) -> Problem {
    let detail = format!(
        "the declaration is recorded, but not yet settled in every partition: repeat the request. {}",
        cause.detail
    );
    Problem::new(ErrorCode::OutcomeUnknown, detail)
}
