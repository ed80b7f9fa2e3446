//! Changing part of one entry, or its lease.

use actix_web::http::header::CONTENT_TYPE;
use tiergrid_api::json::{parse_body, without_bom};
use tiergrid_api::limits::DOCUMENT_BYTES_MAX;
use tiergrid_api::{Change, LeaseRequest, Problem};
use tiergrid_store::{Action, Edit};

use super::entries::apply_action;
use super::validate::{checked_lease, template};
use crate::grid::TypePath;
use crate::http::body::SETTINGS_BYTES_MAX;
use crate::http::reply::HandlerResult;
use crate::http::request::{ID, ROUTING, Request};

const JSON_PATCH: &str = "application/json-patch+json";

pub async fn patch(mut request: Request<'_>, path: &TypePath, id: &str) -> HandlerResult {
    request.accept(&[ID, ROUTING])?;
    let media_type = request.header(&CONTENT_TYPE)?.and_then(|value| value.split(';').next());
    let is_json_patch = media_type.is_some_and(|name| name.trim().eq_ignore_ascii_case(JSON_PATCH));
    let body = request.body(DOCUMENT_BYTES_MAX).await?;
    let json = body.bytes.slice_ref(without_bom(&body.bytes));
    if !is_json_patch && json.trim_ascii_start().starts_with(b"[") {
        return Err(Problem::invalid(format!(
            "a merge patch must be an object: to send a JSON Patch, add Content-Type: {JSON_PATCH}"
        )));
    }
    let compile = move || if is_json_patch { Edit::json_patch(&json) } else { Edit::merge_patch(json) };
    let edit = request.grid.offload_if_large(body.bytes.len(), compile).await?;
    apply_action(&request, path, id, Action::Change(edit), None).await
}

pub async fn change(mut request: Request<'_>, path: &TypePath, id: &str) -> HandlerResult {
    request.accept(&[ID, ROUTING])?;
    let body = request.body(DOCUMENT_BYTES_MAX).await?;
    let json = body.bytes.clone();
    let compile = move || {
        let change: Change = parse_body(&json)?;
        Ok::<_, Problem>((Edit::change(&change)?, template(change.only_if.as_deref())?))
    };
    let (edit, only_if) = request.grid.offload_if_large(body.bytes.len(), compile).await?;
    apply_action(&request, path, id, Action::Change(edit), only_if).await
}

pub async fn renew_lease(mut request: Request<'_>, path: &TypePath, id: &str) -> HandlerResult {
    request.accept(&[ID, ROUTING])?;
    let LeaseRequest { lease } = parse_body(&request.body(SETTINGS_BYTES_MAX).await?.bytes)?;
    apply_action(&request, path, id, Action::Lease(checked_lease(Some(lease))?), None).await
}

pub async fn remove_lease(mut request: Request<'_>, path: &TypePath, id: &str) -> HandlerResult {
    request.accept(&[ID, ROUTING])?;
    apply_action(&request, path, id, Action::Lease(None), None).await
}
