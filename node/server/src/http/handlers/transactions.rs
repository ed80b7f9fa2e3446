//! `POST /v1/spaces/{space}/transactions`.

use actix_web::http::StatusCode;
use bytes::Bytes;
use tiergrid_api::json::parse_body;
use tiergrid_api::limits::{BODY_BYTES_MAX, TRANSACTION_OPERATIONS_MAX};
use tiergrid_api::{EntryKey, ErrorCode, Precondition, Problem, SpaceName, TypeName};
use tiergrid_api::{TransactionOperation, TransactionRequest, TransactionVerb};
use tiergrid_store::{Action, Edit, document};

use super::envelope::{write_array, write_json, write_parts};
use super::validate::{checked_lease, template};
use crate::grid::{EntryWrite, Routed, in_operation};
use crate::http::reply::{self, EntryHeaders, HandlerResult};
use crate::http::request::Request;
use crate::security::Role;

/// Even a transaction that only reads goes through the redo log, which a reader must not be able to fill.
const READER_BYTES_MAX: usize = 256 << 10;

fn entry_write(operation: TransactionOperation) -> Result<(TypeName, EntryWrite), Problem> {
    let TransactionOperation {
        op,
        type_name,
        id,
        routing,
        value,
        lease,
        change,
        if_version,
        if_exists,
        only_if,
        ..
    } = operation;
    let mut precondition = Precondition::from_fields(if_version, if_exists)?;
    let inner_if = change.as_ref().and_then(|change| change.only_if.as_deref());
    if only_if.is_some() && inner_if.is_some() {
        return Err(Problem::invalid("`if` is given both beside `change` and in it: give it once"));
    }
    let only_if = template(only_if.as_deref().or(inner_if))?;
    let action = match (op, value, &change, lease) {
        (TransactionVerb::Write, Some(value), None, lease) => {
            let document = Bytes::from(String::from(Box::<str>::from(value)));
            document::validate(&document)?;
            Action::Put { document, lease: checked_lease(lease)? }
        }
        (TransactionVerb::Change, None, Some(change), None) => Action::Change(Edit::change(change)?),
        (TransactionVerb::Get, None, None, None) => Action::Get,
        (TransactionVerb::Delete, None, None, None) => Action::Delete,
        (TransactionVerb::Check, None, None, None) => {
            if precondition == Precondition::None {
                precondition = Precondition::Present;
            }
            Action::Check
        }
        _ => {
            return Err(Problem::invalid(
                "a `write` takes `value` and perhaps `lease`, a `change` takes `change`, and the others take none of these",
            ));
        }
    };
    Ok((
        type_name,
        EntryWrite { key: EntryKey { id, routing }, precondition, only_if, action, idempotency_key: None },
    ))
}

fn parse(body: &[u8]) -> Result<Vec<(TypeName, EntryWrite)>, Problem> {
    let TransactionRequest { operations } = parse_body(body)?;
    if operations.len() > TRANSACTION_OPERATIONS_MAX {
        let detail = format!("a transaction has at most {TRANSACTION_OPERATIONS_MAX} operations: split it");
        return Err(Problem::new(ErrorCode::TooLarge, detail));
    }
    operations
        .into_iter()
        .enumerate()
        .map(|(index, operation)| entry_write(operation).map_err(in_operation(index)))
        .collect()
}

pub async fn run(mut request: Request<'_>, space: SpaceName) -> HandlerResult {
    request.accept(&[])?;
    let may_write = request.caller.require(Role::Write, &space);
    let body = request.body(if may_write.is_ok() { BODY_BYTES_MAX } else { READER_BYTES_MAX }).await?;
    let grid = request.grid;
    let json = body.bytes.clone();
    let writes = grid.offload_if_large(json.len(), move || parse(&json)).await?;
    // The idempotency key of a read-only token is ignored: it would take disk space, and could block a writer's key.
    let idempotency = request.idempotency(&body.bytes)?.filter(|_| may_write.is_ok());
    let only_reads = writes.iter().all(|(_, write)| matches!(write.action, Action::Get | Action::Check));
    if !only_reads {
        may_write?;
    }
    let Routed { value: results, served_by } =
        grid.transact(&space, &writes, idempotency, request.options()?).await?;
    let mut out = br#"{"results":"#.to_vec();
    write_array(&mut out, results, |out, (key, outcome)| match outcome {
        Some(outcome) => write_parts(out, &key, outcome.version, outcome.document.as_deref()),
        None => write_json(out, &()),
    });
    out.push(b'}');
    let response = reply::raw(StatusCode::OK, out).served_by(grid, served_by);
    if only_reads { reply::admit_if_room(grid, response) } else { Ok(response) }
}
