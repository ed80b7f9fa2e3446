//! Entries by their ids, one or many at a time.

use actix_web::http::StatusCode;
use bytes::Bytes;
use tiergrid_api::json::{parse_body, without_bom};
use tiergrid_api::limits::{BODY_BYTES_MAX, DOCUMENT_BYTES_MAX, PAGE_ENTRIES_MAX};
use tiergrid_api::{ErrorCode, GetRequest, Problem, WriteReply};
use tiergrid_store::{Action, Filter, Found, Outcome, document};

use super::envelope::{write_array, write_envelope, write_json};
use super::validate::checked_lease;
use crate::grid::{EntryWrite, Routed, TypePath};
use crate::http::reply::{self, EntryHeaders, HandlerResult};
use crate::http::request::{CONSISTENCY, ID, LEASE, ROUTING, Request};

pub async fn get(mut request: Request<'_>, path: &TypePath, id: &str) -> HandlerResult {
    request.accept(&[ID, ROUTING, CONSISTENCY])?;
    let Routed { value: Found { entry, tier }, served_by } =
        request.grid.get(path, &request.entry_key(id)?, request.options()?).await?;
    Ok(reply::raw(StatusCode::OK, entry.document)
        .version(entry.header.version)
        .tier(tier)
        .served_by(request.grid, served_by))
}

/// Applies one action to the entry that the request names. The response is the document, if the action returns one.
pub async fn apply_action(
    request: &Request<'_>,
    path: &TypePath,
    id: &str,
    action: Action,
    only_if: Option<Box<Filter>>,
) -> HandlerResult {
    let key = request.entry_key(id)?;
    let precondition = request.precondition()?;
    let idempotency_key = request.idempotency_key()?;
    let write = EntryWrite { key, precondition, only_if, action, idempotency_key };
    let Routed { value: Outcome { version, created, document }, served_by } =
        request.grid.write_entry(path, &write, request.options()?).await?;
    let status = if created { StatusCode::CREATED } else { StatusCode::OK };
    let response = match document {
        Some(document) => reply::raw(status, document),
        None => reply::json(status, &WriteReply { id: write.key.id, version }),
    };
    Ok(response.version(version).served_by(request.grid, served_by))
}

pub async fn put(mut request: Request<'_>, path: &TypePath, id: &str) -> HandlerResult {
    request.accept(&[ID, ROUTING, LEASE])?;
    let lease = checked_lease(request.param(LEASE)?)?;
    let body = request.body(DOCUMENT_BYTES_MAX).await?;
    let json: Bytes = body.bytes.slice_ref(without_bom(&body.bytes));
    let document =
        request.grid.offload_if_large(json.len(), move || document::validate(&json).map(|()| json)).await?;
    apply_action(&request, path, id, Action::Put { document, lease }, None).await
}

pub async fn delete(mut request: Request<'_>, path: &TypePath, id: &str) -> HandlerResult {
    request.accept(&[ID, ROUTING])?;
    apply_action(&request, path, id, Action::Delete, None).await
}

pub async fn write_many(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&[LEASE])?;
    let lease = checked_lease(request.param(LEASE)?)?;
    let body = request.body(BODY_BYTES_MAX).await?;
    let written = request
        .grid
        .write_many(path, body.bytes.clone(), lease, request.idempotency(&body.bytes)?, request.options()?)
        .await?;
    Ok(reply::json(
        if written.errors.is_empty() { StatusCode::OK } else { StatusCode::MULTI_STATUS },
        &written,
    ))
}

pub async fn get_many(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&[CONSISTENCY])?;
    let body = request.body(BODY_BYTES_MAX).await?;
    let json = body.bytes.clone();
    let GetRequest { ids } = request.grid.offload_if_large(json.len(), move || parse_body(&json)).await?;
    if ids.len() > PAGE_ENTRIES_MAX as usize {
        return Err(Problem::new(
            ErrorCode::TooLarge,
            format!("`ids` has more than {PAGE_ENTRIES_MAX}: ask for fewer at a time"),
        ));
    }
    let Routed { value: found, served_by } = request.grid.get_many(path, &ids, request.options()?).await?;
    let mut out = br#"{"entries":"#.to_vec();
    write_array(&mut out, ids.iter().zip(&found), |out, (key, found)| match found {
        Some(found) => write_envelope(out, key, &found.entry),
        None => write_json(out, &()),
    });
    out.push(b'}');
    Ok(reply::raw(StatusCode::OK, out).served_by(request.grid, served_by))
}
