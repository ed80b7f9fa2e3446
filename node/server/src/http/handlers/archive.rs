//! Backup, restore and recovery.

use actix_web::http::StatusCode;
use tiergrid_api::json::parse_body;
use tiergrid_api::limits::BODY_BYTES_MAX;
use tiergrid_api::{BackupRequest, RestoreName, SpaceName};

use super::validate::partition_id;
use crate::grid::request_id;
use crate::http::body::SETTINGS_BYTES_MAX;
use crate::http::reply::{self, HandlerResult};
use crate::http::request::Request;

pub async fn page(mut request: Request<'_>, name: SpaceName, partition: &str) -> HandlerResult {
    request.accept(&[])?;
    let partition = partition_id(partition)?;
    let BackupRequest { cursor, .. } = parse_body(&request.body(SETTINGS_BYTES_MAX).await?.bytes)?;
    reply::ok(&request.grid.archive_page(&name, partition, cursor.as_ref(), request.options()?).await?)
}

pub async fn restore(mut request: Request<'_>, name: SpaceName) -> HandlerResult {
    request.accept(&[])?;
    let body = request.body(BODY_BYTES_MAX).await?;
    let json = body.bytes.clone();
    let asked = request.grid.offload_if_large(json.len(), move || parse_body(&json)).await?;
    request.grid.restore(&name, asked, request.idempotency(&body.bytes)?, request.options()?).await?;
    reply::empty(StatusCode::OK)
}

pub async fn begin_restore(mut request: Request<'_>, name: SpaceName, restore: RestoreName) -> HandlerResult {
    request.accept(&[])?;
    let body = request.body(SETTINGS_BYTES_MAX).await?;
    let id = request_id(Some(&name), request.idempotency(&body.bytes)?);
    let settings = parse_body(&body.bytes)?;
    tiergrid_store::Space::check(&settings)?;
    request.grid.cluster.begin_restore(id, &name, &restore, &settings, request.deadline()).await?;
    reply::empty(StatusCode::CREATED)
}

pub async fn finish_restore(
    mut request: Request<'_>,
    name: SpaceName,
    restore: RestoreName,
) -> HandlerResult {
    request.accept(&[])?;
    let id = request_id(Some(&name), request.idempotency(&[])?);
    request.grid.cluster.finish_restore(id, &name, &restore, request.deadline()).await?;
    reply::empty(StatusCode::OK)
}

pub async fn recover(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[])?;
    let asked = parse_body(&request.body(SETTINGS_BYTES_MAX).await?.bytes)?;
    reply::ok(&request.grid.cluster.recover(&asked, request.deadline()).await?)
}
