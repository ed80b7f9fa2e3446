//! Health, and the calls that look at or move nodes and replicas.

use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderName, HeaderValue};
use tiergrid_api::json::{excerpt, parse_body};
use tiergrid_api::{ClusterEvents, ErrorCode, NodeName, PartitionId, Problem, SpaceName, headers};

use super::body::SETTINGS_BYTES_MAX;
use super::reply::{self, Reply};
use super::request::Request;
use crate::grid::request_id;
use crate::security::{Access, Role};

pub const AFTER: &str = "after";

pub async fn health(mut request: Request<'_>) -> Reply {
    request.accept(&[])?;
    let mut response = reply::raw(StatusCode::OK, r#"{"status":"alive"}"#);
    if let Some(id) = request.grid.cluster.transport().identity().cluster.get() {
        let id = HeaderValue::try_from(id.to_string()).expect("an id suits a header");
        response.headers_mut().insert(const { HeaderName::from_static(headers::CLUSTER) }, id);
    }
    Ok(response)
}

pub async fn readiness(mut request: Request<'_>) -> Reply {
    request.accept(&[])?;
    answer_probe(&request, request.grid.host.readiness())
}

pub async fn traffic(mut request: Request<'_>) -> Reply {
    request.accept(&[AFTER])?;
    let outcome = match request.text(AFTER) {
        None => request.grid.host.fitness_for_traffic(),
        Some("ready") => request.grid.host.fitness_after_readiness(),
        Some(_) => return Err(Problem::invalid("`after` can only be `ready`: write that, or leave it out")),
    };
    answer_probe(&request, outcome)
}

fn answer_probe(request: &Request<'_>, outcome: Result<(), String>) -> Reply {
    if let Err(reason) = outcome {
        // The reason may name spaces and paths.
        let detail = match request.caller.check(Access::Cluster(Role::Read), "") {
            Ok(()) => reason,
            Err(_) => "the node cannot serve yet: a token for all spaces is told why".to_owned(),
        };
        return Err(Problem::new(ErrorCode::Unavailable, detail));
    }
    Ok(reply::raw(StatusCode::OK, r#"{"status":"ready"}"#))
}

pub async fn describe(mut request: Request<'_>) -> Reply {
    request.accept(&[])?;
    reply::ok(&request.grid.cluster.view().await)
}

/// A token for some spaces is told nothing of the others.
pub async fn diagnose(mut request: Request<'_>) -> Reply {
    request.accept(&[])?;
    let mut view = request.grid.cluster.health().await;
    let may_see = |space: &SpaceName| request.caller.may(Role::Read, space).is_ok();
    view.spaces.retain(|space| may_see(&space.name));
    view.findings.retain(|finding| finding.space.as_ref().is_none_or(may_see));
    view.sum_up();
    reply::ok(&view)
}

pub async fn events(mut request: Request<'_>) -> Reply {
    request.accept(&[])?;
    let mut reply = ClusterEvents::default();
    reply.events = request.grid.cluster.events().await;
    reply::ok(&reply)
}

pub async fn partitions(mut request: Request<'_>, name: SpaceName) -> Reply {
    request.accept(&[])?;
    let grid = request.grid;
    grid.any_space(&name, request.deadline()).await?;
    let metadata = grid.cluster.metadata();
    reply::ok(&grid.cluster.partitions(&metadata, metadata.space(&name)?).await)
}

pub fn partition_id(segment: &str) -> Result<PartitionId, Problem> {
    let not_a_number =
        |_| Problem::invalid(format!("{:?} is not a partition: give its number", excerpt(segment)));
    segment.parse().map(PartitionId).map_err(not_a_number)
}

pub async fn relocate(mut request: Request<'_>, name: SpaceName, partition: &str) -> Reply {
    request.accept(&[])?;
    let partition = partition_id(partition)?;
    let body = request.body(SETTINGS_BYTES_MAX).await?;
    let id = request_id(Some(&name), request.repeatable(&body.bytes)?);
    request
        .grid
        .cluster
        .relocate(id, &name, partition, &parse_body(&body.bytes)?, request.deadline())
        .await?;
    reply::empty(StatusCode::ACCEPTED)
}

pub async fn drain(mut request: Request<'_>, node: NodeName, draining: bool) -> Reply {
    request.accept(&[])?;
    request
        .grid
        .cluster
        .drain(request_id(None, request.repeatable(&[])?), &node, draining, request.deadline())
        .await?;
    reply::empty(StatusCode::ACCEPTED)
}

pub async fn forget(mut request: Request<'_>, node: NodeName) -> Reply {
    request.accept(&[])?;
    request
        .grid
        .cluster
        .forget(request_id(None, request.repeatable(&[])?), &node, request.deadline())
        .await?;
    reply::empty(StatusCode::OK)
}
