//! Independent writes and deletes that share a request.

use actix_web::http::StatusCode;
use bytes::Bytes;
use futures_util::future::join_all;
use serde_json::value::RawValue;
use tiergrid_api::json::parse_body;
use tiergrid_api::limits::BODY_BYTES_MAX;
use tiergrid_api::{BATCH_OPERATIONS_MAX, BatchOperation, BatchRequest, BatchResult, BatchVerb};
use tiergrid_api::{EntryKey, ErrorCode, Problem, SpaceName, TypeName};
use tiergrid_store::{Action, Outcome, document};

use super::envelope::{write_array, write_json};
use super::validate::checked_lease;
use crate::grid::{EntryWrite, TypePath};
use crate::http::reply::{self, EntryHeaders, HandlerResult};
use crate::http::request::Request;

/// A validated operation, or the reason why it is invalid.
type Checked = Result<(TypeName, EntryWrite), Problem>;

fn entry_write(body: &Bytes, operation: BatchOperation<&RawValue>) -> Checked {
    let precondition = operation.precondition()?;
    let action = match (operation.op, operation.value, operation.lease) {
        (BatchVerb::Write, Some(value), lease) => {
            let document = body.slice_ref(value.get().as_bytes());
            document::validate(&document)?;
            Action::Put { document, lease: checked_lease(lease)? }
        }
        (BatchVerb::Write, None, _) => return Err(Problem::invalid("a write needs its `value`")),
        (BatchVerb::Delete, None, None) => Action::Delete,
        _ => return Err(Problem::invalid("a delete takes no `value` or `lease`")),
    };
    let key = EntryKey { id: operation.id, routing: operation.routing };
    Ok((
        operation.type_name,
        EntryWrite { key, precondition, only_if: None, action, idempotency_key: operation.key },
    ))
}

fn parse(body: &Bytes) -> Result<Vec<Checked>, Problem> {
    let BatchRequest { operations } = parse_body(body)?;
    if operations.len() > BATCH_OPERATIONS_MAX {
        return Err(Problem::new(
            ErrorCode::TooLarge,
            format!("a batch has at most {BATCH_OPERATIONS_MAX} operations: send them in parts"),
        ));
    }
    Ok(operations.into_iter().map(|operation| entry_write(body, operation)).collect())
}

pub async fn run(mut request: Request<'_>, space: SpaceName) -> HandlerResult {
    request.accept(&[])?;
    let grid = request.grid;
    let options = request.options()?;
    let body = request.body(BODY_BYTES_MAX).await?;
    let json = body.bytes.clone();
    let operations = grid.offload_if_large(json.len(), move || parse(&json)).await?;
    // An operation without an idempotency key gets one derived from the request's key.
    let whole = request.idempotency(&body.bytes)?;
    let found = grid.space(&space, options.deadline()).await?;
    if let Some(whole) = &whole {
        grid.claim(&found, whole, Bytes::new(), options.deadline()).await?;
    }
    let writes = operations.into_iter().enumerate().map(async |(index, operation)| {
        let (name, mut write) = operation?;
        write.idempotency_key =
            write.idempotency_key.or_else(|| whole.as_ref().map(|whole| whole.key_of_part(index)));
        grid.write_entry(&TypePath { space: space.clone(), name }, &write, options).await
    });
    let results = join_all(writes).await;
    let served_by = results.iter().flatten().find_map(|routed| routed.served_by);
    let mut out = br#"{"results":"#.to_vec();
    write_array(&mut out, results, |out, result| match result.map(|routed| routed.value) {
        Ok(Outcome { version, created, document: None }) => {
            write_json(out, &BatchResult::<()>::written(version, created))
        }
        Ok(Outcome { version, document: Some(document), .. }) => {
            out.extend_from_slice(format!(r#"{{"version":{version},"value":"#).as_bytes());
            out.extend_from_slice(document.trim_ascii());
            out.push(b'}');
        }
        Err(problem) => write_json(out, &BatchResult::<()>::failed(problem)),
    });
    out.push(b'}');
    Ok(reply::raw(StatusCode::OK, out).served_by(grid, served_by))
}
