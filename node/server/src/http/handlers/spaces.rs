//! Spaces and their types.

use actix_web::http::StatusCode;
use serde::Serialize;
use tiergrid_api::json::parse_body;
use tiergrid_api::{ErrorCode, Precondition, Problem, SpaceName, SpaceSettings, TypeList};
use tiergrid_cluster::coordinator::{Outcome, Space};

use crate::grid::{TypePath, request_id};
use crate::http::body::SETTINGS_BYTES_MAX;
use crate::http::reply::{self, HandlerResult};
use crate::http::request::{CONSISTENCY, Request};
use crate::security::Role;

/// A [`SpaceView`](tiergrid_api::SpaceView).
#[derive(Serialize)]
struct SpaceBody<'a> {
    name: &'a SpaceName,
    #[serde(flatten)]
    settings: SpaceSettings,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    restoring: bool,
}

fn space_body(space: &Space) -> SpaceBody<'_> {
    SpaceBody {
        name: &space.name,
        settings: space.settings.in_force(space.backups),
        restoring: space.restoring.is_some(),
    }
}

pub async fn list(mut request: Request<'_>) -> HandlerResult {
    #[derive(Serialize)]
    struct List<'a> {
        spaces: Vec<SpaceBody<'a>>,
    }
    request.accept(&[])?;
    let metadata = request.grid.cluster.latest_metadata(request.deadline()).await?;
    let visible =
        metadata.spaces.values().filter(|space| request.caller.require(Role::Read, &space.name).is_ok());
    reply::ok(&List { spaces: visible.map(|space| space_body(space)).collect() })
}

pub async fn describe(mut request: Request<'_>, name: SpaceName) -> HandlerResult {
    request.accept(&[])?;
    reply::ok(&space_body(&*request.grid.any_space(&name, request.deadline()).await?))
}

pub async fn put(mut request: Request<'_>, name: SpaceName) -> HandlerResult {
    request.accept(&[])?;
    let body = request.body(SETTINGS_BYTES_MAX).await?;
    let cluster = &request.grid.cluster;
    let id = request_id(Some(&name), request.idempotency(&body.bytes)?);
    let outcome = cluster
        .put_space(id, &name, &parse_body(&body.bytes)?, tiergrid_store::Space::check, request.deadline())
        .await?;
    let status = if outcome == Outcome::Created { StatusCode::CREATED } else { StatusCode::OK };
    match cluster.space(&name) {
        Some(space) => Ok(reply::json(status, &space_body(&space))),
        // It has been dropped since.
        None => reply::empty(status),
    }
}

pub async fn drop(mut request: Request<'_>, name: SpaceName) -> HandlerResult {
    request.accept(&[])?;
    request
        .grid
        .cluster
        .drop_space(request_id(Some(&name), request.idempotency(&[])?), &name, request.deadline())
        .await?;
    reply::empty(StatusCode::OK)
}

pub async fn verify(mut request: Request<'_>, name: SpaceName) -> HandlerResult {
    request.accept(&[])?;
    reply::ok(&request.grid.verify(&name, request.options()?).await?)
}

pub async fn list_types(mut request: Request<'_>, name: SpaceName) -> HandlerResult {
    request.accept(&[CONSISTENCY])?;
    reply::ok(&TypeList { types: request.grid.types(&name, request.options()?).await? })
}

pub async fn describe_type(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&[CONSISTENCY])?;
    type_view(&request, path).await
}

pub async fn declare(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&[])?;
    let body = request.body(SETTINGS_BYTES_MAX).await?;
    let id = request_id(Some(&path.space), request.idempotency(&body.bytes)?);
    let if_revision = match request.precondition()? {
        Precondition::None => None,
        Precondition::Version(revision) => Some(revision),
        _ => {
            return Err(Problem::invalid(
                "a declaration's only condition is If-Match with the type's `revision`",
            ));
        }
    };
    request.grid.declare(path, parse_body(&body.bytes)?, if_revision, id, None, request.options()?).await?;
    type_view(&request, path).await
}

async fn type_view(request: &Request<'_>, TypePath { space, name }: &TypePath) -> HandlerResult {
    let types = request.grid.types(space, request.options()?).await?;
    let missing = || {
        Problem::new(
            ErrorCode::TypeNotFound,
            format!("space `{space}` has no type `{name}`: declare it, or write to it"),
        )
    };
    reply::ok(types.iter().find(|view| view.name == *name).ok_or_else(missing)?)
}
