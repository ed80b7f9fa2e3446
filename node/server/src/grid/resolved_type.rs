//! A type with its id and routing fields, and reads and writes that stay right while those fields change.
//!
//! Each request carries the revision of the fields that it was routed by. A partition with another revision does nothing
//! and answers `Stale`. The request then waits for the partition to catch up, or begins again with newer metadata.

use std::sync::Arc;
use std::time::Duration;

use tiergrid_api::json::excerpt;
use tiergrid_api::{
    Consistency, EntryKey, ErrorCode, PartitionId, Problem, RestoreName, RoutingValue, SpaceName, TypeName,
};
use tiergrid_cluster::coordinator::Space;
use tiergrid_store::{FieldPath, Read, ReadReply, Revision, TypeRef, WriteReply, WriteRequest, document};
use tokio::time::{Instant, sleep};

use super::router::unexpected_reply;
use super::{Grid, Routed};
use crate::replica::{ReplicaCall, ReplicaReply};

const STALE_DELAY: Duration = Duration::from_millis(10);

/// A type as a request names it.
#[derive(Clone)]
pub struct TypePath {
    pub space: SpaceName,
    pub name: TypeName,
}

/// A type as this node's metadata has it.
#[derive(Clone)]
pub struct ResolvedType {
    pub space: Arc<Space>,
    pub type_ref: TypeRef,
    pub id: Option<FieldPath>,
    pub routing: Option<FieldPath>,
    /// The other types that the request touches.
    pub other_types: Vec<TypeRef>,
}

/// Why one attempt at a request failed.
pub enum AttemptError {
    /// The type's id or routing field has changed, which it only does while it is empty. Begin again.
    Redeclared,
    Problem(Problem),
}

impl AttemptError {
    /// Of the errors of two parts of a request, the one to report: an unknown outcome must not be hidden by a refusal.
    pub fn most_severe(earlier: Option<Self>, later: Self) -> Self {
        let is_doubt = matches!(&later, Self::Problem(problem) if problem.code == ErrorCode::OutcomeUnknown);
        earlier.filter(|_| !is_doubt).unwrap_or(later)
    }
}

impl From<Problem> for AttemptError {
    fn from(problem: Problem) -> Self {
        Self::Problem(problem)
    }
}

fn layout_of(space: &Space, name: &TypeName) -> Revision {
    Revision(space.types.get(name).map_or(0, |record| record.layout.0))
}

impl ResolvedType {
    pub(super) fn new(space: Arc<Space>, name: &TypeName) -> Result<Self, Problem> {
        let declaration = space.types.get(name).map(|record| &record.declaration);
        let path = |field: Option<&String>| field.map(|field| field.parse::<FieldPath>()).transpose();
        Ok(Self {
            type_ref: TypeRef { name: name.clone(), layout: layout_of(&space, name) },
            id: path(declaration.and_then(|declaration| declaration.id.as_ref()))?,
            routing: path(declaration.and_then(|declaration| declaration.routing.as_ref()))?,
            other_types: Vec::new(),
            space,
        })
    }

    fn is_current_in(&self, space: &Space) -> bool {
        let mut types = self.other_types.iter().chain([&self.type_ref]);
        space.id == self.space.id && types.all(|known| layout_of(space, &known.name) == known.layout)
    }

    /// The partition of an entry, whose key must have a routing value exactly if the type has such a field.
    pub fn partition_of(&self, key: &EntryKey) -> Result<PartitionId, Problem> {
        let name = &self.type_ref.name;
        match (&self.routing, &key.routing) {
            (Some(field), None) => Err(Problem::new(
                ErrorCode::RoutingRequired,
                format!(
                    "type `{name}` is routed by `{field}`: give that field's value as `routing`, or in the document"
                ),
            )),
            (None, Some(_)) => Err(Problem::invalid(format!(
                "type `{name}` has no routing field: leave `routing` out, or declare one"
            ))),
            _ => Ok(self.space.partition_count().partition_of(key)),
        }
    }

    /// The partition of all entries with this routing value.
    pub fn partition_of_routing(&self, routing: &RoutingValue) -> Result<PartitionId, Problem> {
        self.partition_of(&EntryKey { id: routing.as_str().parse()?, routing: Some(routing.clone()) })
    }

    /// The key under which a valid document is stored when it is written to `key`, which it must not contradict.
    pub fn key_of(&self, key: &EntryKey, json: &[u8]) -> Result<EntryKey, Problem> {
        let agreed = |field: &Option<FieldPath>, what: &str, given: Option<&str>| {
            let Some(field) = field else { return Ok(None) };
            match (document::key_field(json, field)?, given) {
                (Some(found), Some(given)) if found != given => Err(Problem::invalid(format!(
                    "the document's `{field}` is {:?}, but the {what} is {:?}: make them the same",
                    excerpt(&found),
                    excerpt(given)
                ))),
                (found, _) => Ok(found),
            }
        };
        agreed(&self.id, "id", Some(key.id.as_str()))?;
        let routing =
            agreed(&self.routing, "routing value", key.routing.as_ref().map(|routing| routing.as_str()))?;
        Ok(EntryKey {
            id: key.id.clone(),
            routing: routing.map(|text| text.parse()).transpose()?.or_else(|| key.routing.clone()),
        })
    }
}

impl Grid {
    /// Resolves the type and runs `attempt`, again from the start if the type is redeclared meanwhile.
    pub(super) async fn with_type<T>(
        &self,
        path: &TypePath,
        deadline: Instant,
        attempt: impl AsyncFn(&ResolvedType) -> Result<T, AttemptError>,
    ) -> Result<T, Problem> {
        self.with_type_in_restore(path, None, deadline, attempt).await
    }

    /// The same for a request that may be part of a restore.
    pub(super) async fn with_type_in_restore<T>(
        &self,
        path: &TypePath,
        restore: Option<&RestoreName>,
        deadline: Instant,
        attempt: impl AsyncFn(&ResolvedType) -> Result<T, AttemptError>,
    ) -> Result<T, Problem> {
        loop {
            let target =
                ResolvedType::new(self.space_for(&path.space, restore, deadline).await?, &path.name)?;
            match attempt(&target).await {
                Ok(done) => return Ok(done),
                Err(AttemptError::Problem(problem)) => {
                    Box::pin(self.fail_unless_redeclared(problem, &target, deadline)).await?
                }
                Err(AttemptError::Redeclared) => {}
            }
        }
    }

    /// Fails with `problem`, unless its cause may be a declaration that this node had not seen. Then the caller begins
    /// again.
    pub(super) async fn fail_unless_redeclared(
        &self,
        problem: Problem,
        target: &ResolvedType,
        deadline: Instant,
    ) -> Result<(), Problem> {
        if matches!(problem.code, ErrorCode::InvalidRequest | ErrorCode::RoutingRequired) {
            let metadata = self.cluster.sync(deadline).await?;
            if !target.is_current_in(metadata.space(&target.space.name)?) {
                return Ok(());
            }
        }
        Err(problem)
    }

    /// Pauses while a partition and this node have different declarations of the type. Fails with `Redeclared` if this
    /// node was the one behind.
    async fn await_agreement(&self, target: &ResolvedType, deadline: Instant) -> Result<(), AttemptError> {
        let name = &target.type_ref.name;
        if Instant::now() + STALE_DELAY >= deadline {
            let detail = format!("the id or routing field of type `{name}` is being changed: retry shortly");
            return Err(Problem::new(ErrorCode::Unavailable, detail).into());
        }
        sleep(STALE_DELAY).await;
        match self.cluster.space(&target.space.name) {
            Some(space) if target.is_current_in(&space) => Ok(()),
            _ => Err(AttemptError::Redeclared),
        }
    }

    /// Writes to one partition. The reply is neither [`WriteReply::Failed`] nor [`WriteReply::Stale`].
    pub(super) async fn write_partition(
        &self,
        target: &ResolvedType,
        partition: PartitionId,
        request: WriteRequest,
        deadline: Instant,
    ) -> Result<Routed<WriteReply>, AttemptError> {
        let call = ReplicaCall::Write(request);
        loop {
            let Routed { value, served_by } =
                self.router.call(&target.space, partition, &call, deadline).await?;
            match value {
                ReplicaReply::Write(WriteReply::Stale) => {
                    Box::pin(self.await_agreement(target, deadline)).await?
                }
                ReplicaReply::Write(WriteReply::Failed(problem)) => return Err(problem.into()),
                ReplicaReply::Write(value) => return Ok(Routed { value, served_by }),
                _ => return Err(unexpected_reply().into()),
            }
        }
    }

    /// Reads from one partition. The reply is not [`ReadReply::Stale`].
    pub(super) async fn read_partition(
        &self,
        target: &ResolvedType,
        partition: PartitionId,
        read: Read,
        consistency: Consistency,
        deadline: Instant,
    ) -> Result<Routed<ReadReply>, AttemptError> {
        let call = ReplicaCall::Read(read, consistency);
        loop {
            let Routed { value, served_by } =
                self.router.call(&target.space, partition, &call, deadline).await?;
            match value {
                ReplicaReply::Read(ReadReply::Stale) => {
                    Box::pin(self.await_agreement(target, deadline)).await?
                }
                ReplicaReply::Read(value) => return Ok(Routed { value, served_by }),
                _ => return Err(unexpected_reply().into()),
            }
        }
    }
}
