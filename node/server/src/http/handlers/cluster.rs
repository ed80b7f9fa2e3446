//! The cluster's state, health and events, and the calls that move replicas or remove nodes.

use actix_web::http::StatusCode;
use tiergrid_api::json::parse_body;
use tiergrid_api::{ClusterEvents, NodeName, SpaceName};

use super::validate::partition_id;
use crate::grid::request_id;
use crate::http::body::SETTINGS_BYTES_MAX;
use crate::http::reply::{self, HandlerResult};
use crate::http::request::Request;
use crate::security::Role;

pub async fn describe(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[])?;
    reply::ok(&request.grid.cluster.view().await)
}

/// A token that is limited to some spaces sees only those.
pub async fn health(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[])?;
    let mut view = request.grid.cluster.health().await;
    let may_see = |space: &SpaceName| request.caller.require(Role::Read, space).is_ok();
    view.spaces.retain(|space| may_see(&space.name));
    view.findings.retain(|finding| finding.space.as_ref().is_none_or(may_see));
    view.sum_up();
    reply::ok(&view)
}

pub async fn events(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[])?;
    let mut reply = ClusterEvents::default();
    reply.events = request.grid.cluster.events().await;
    reply::ok(&reply)
}

pub async fn partitions(mut request: Request<'_>, name: SpaceName) -> HandlerResult {
    request.accept(&[])?;
    let grid = request.grid;
    grid.any_space(&name, request.deadline()).await?;
    let metadata = grid.cluster.metadata();
    reply::ok(&grid.cluster.partitions(&metadata, metadata.space(&name)?).await)
}

pub async fn relocate(mut request: Request<'_>, name: SpaceName, partition: &str) -> HandlerResult {
    request.accept(&[])?;
    let partition = partition_id(partition)?;
    let body = request.body(SETTINGS_BYTES_MAX).await?;
    let id = request_id(Some(&name), request.idempotency(&body.bytes)?);
    request
        .grid
        .cluster
        .relocate(id, &name, partition, &parse_body(&body.bytes)?, request.deadline())
        .await?;
    reply::empty(StatusCode::ACCEPTED)
}

pub async fn drain(mut request: Request<'_>, node: NodeName, draining: bool) -> HandlerResult {
    request.accept(&[])?;
    request
        .grid
        .cluster
        .drain(request_id(None, request.idempotency(&[])?), &node, draining, request.deadline())
        .await?;
    reply::empty(StatusCode::ACCEPTED)
}

pub async fn forget(mut request: Request<'_>, node: NodeName) -> HandlerResult {
    request.accept(&[])?;
    request
        .grid
        .cluster
        .forget(request_id(None, request.idempotency(&[])?), &node, request.deadline())
        .await?;
    reply::empty(StatusCode::OK)
}
