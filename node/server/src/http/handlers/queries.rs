//! The calls that pick entries by a query.

use std::time::Duration;

use actix_web::http::StatusCode;
use tiergrid_api::json::parse_body;
use tiergrid_api::limits::{DOCUMENT_BYTES_MAX, PAGE_ENTRIES_MAX, WAIT_MAX};
use tiergrid_api::{CountReply, Cursor, Explain, Problem, QueryRequest, Span};

use super::envelope::{write_array, write_json, write_leased_envelope};
use crate::grid::{Explained, Idempotency, ListedEntry, SweepKind, TypePath};
use crate::http::reply::{self, HandlerResult};
use crate::http::request::{CONSISTENCY, Request};

/// Reads a query from the body. Beyond the fields that every call takes, it may have only `allowed_fields`.
async fn query(
    request: &mut Request<'_>,
    allowed_fields: &[&str],
) -> Result<(QueryRequest, Option<Idempotency>), Problem> {
    let body = request.body(DOCUMENT_BYTES_MAX).await?;
    let json = body.bytes.clone();
    let query: QueryRequest = request.grid.offload_if_large(json.len(), move || parse_body(&json)).await?;
    let given = [
        ("select", query.select.is_some()),
        ("order_by", !query.order_by.is_empty()),
        ("limit", query.limit.is_some()),
        ("cursor", query.cursor.is_some()),
        ("wait", query.wait.is_some()),
        ("hold", query.hold.is_some()),
        ("change", query.change.is_some()),
        ("group_by", !query.group_by.is_empty()),
        ("aggregates", !query.aggregates.is_empty()),
        ("leases", query.leases),
    ];
    let call = request.path().rsplit('/').next().unwrap_or_default();
    let problem = match given.iter().find(|(name, is_given)| *is_given && !allowed_fields.contains(name)) {
        Some((name, _)) => format!("`{name}` means nothing to `{call}`: leave it out"),
        None if query.limit.is_some_and(|limit| !(1..=PAGE_ENTRIES_MAX.into()).contains(&limit)) => {
            format!("`limit` must be from 1 to {PAGE_ENTRIES_MAX}: a read gives a `cursor` for more")
        }
        None if query.wait.is_some_and(|wait| Duration::from(wait) > WAIT_MAX) => {
            format!("`wait` may be at most {}: repeat the call to wait longer", Span::from(WAIT_MAX))
        }
        None if query.hold == Some(Span::from_millis(0)) => "`hold` must be at least 1ms".to_owned(),
        None => return Ok((query, request.idempotency(&body.bytes)?)),
    };
    Err(Problem::invalid(problem))
}

/// Closes the JSON object in `out`, after adding `explain` if the query asks for it.
fn finish(mut out: Vec<u8>, query: &QueryRequest, explain: &Explain) -> HandlerResult {
    if query.explain {
        out.extend_from_slice(br#","explain":"#);
        write_json(&mut out, explain);
    }
    out.push(b'}');
    Ok(reply::raw(StatusCode::OK, out))
}

fn page(
    query: &QueryRequest,
    entries: Vec<ListedEntry>,
    cursor: Option<Cursor>,
    explain: &Explain,
) -> HandlerResult {
    let mut out = Vec::with_capacity(
        128 + entries.iter().map(|listed| 64 + listed.entry.document.len()).sum::<usize>(),
    );
    out.extend_from_slice(br#"{"entries":"#);
    write_array(&mut out, entries, |out, ListedEntry { key, entry, lease }| {
        write_leased_envelope(out, &key, &entry, lease.filter(|_| query.leases))
    });
    out.extend_from_slice(br#","cursor":"#);
    write_json(&mut out, &cursor);
    finish(out, query, explain)
}

fn count_reply(query: &QueryRequest, Explained { value: count, explain }: Explained<u64>) -> HandlerResult {
    reply::ok(&CountReply { count, explain: query.explain.then_some(explain) })
}

pub async fn read(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&[CONSISTENCY])?;
    let (query, _) =
        query(&mut request, &["select", "order_by", "limit", "cursor", "wait", "leases"]).await?;
    let Explained { value: (entries, cursor), explain } =
        request.grid.page(path, &query, request.options()?).await?;
    page(&query, entries, cursor, &explain)
}

pub async fn take(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&[])?;
    let (query, idempotency) =
        query(&mut request, &["select", "order_by", "limit", "wait", "hold", "leases"]).await?;
    let Explained { value: entries, explain } =
        request.grid.take(path, &query, idempotency, request.options()?).await?;
    page(&query, entries, None, &explain)
}

pub async fn count(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&[CONSISTENCY])?;
    let (query, _) = query(&mut request, &[]).await?;
    count_reply(&query, request.grid.count(path, &query, request.options()?).await?)
}

pub async fn sweep(mut request: Request<'_>, path: &TypePath, kind: SweepKind) -> HandlerResult {
    request.accept(&[])?;
    let (query, idempotency) =
        query(&mut request, if matches!(kind, SweepKind::Change) { &["change"] } else { &[] }).await?;
    count_reply(&query, request.grid.sweep(path, &query, kind, idempotency, request.options()?).await?)
}

pub async fn aggregate(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&[CONSISTENCY])?;
    let (query, _) = query(&mut request, &["group_by", "aggregates", "order_by", "limit"]).await?;
    let Explained { value: rows, explain } = request.grid.aggregate(path, &query, request.options()?).await?;
    finish([br#"{"rows":"#, &rows[..]].concat(), &query, &explain)
}
