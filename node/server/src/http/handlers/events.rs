//! `GET T/events`: a subscription as a server-sent event stream.

use std::convert::Infallible;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::header::{CACHE_CONTROL, HeaderName};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde_json::value::RawValue;
use tiergrid_api::Problem;
use tiergrid_store::Filter;
use tokio::time::{Instant, timeout_at};

use super::envelope::{write_envelope, write_json};
use crate::grid::{StreamPosition, Subscription, TypePath};
use crate::http::reply::HandlerResult;
use crate::http::request::{ROUTING, Request};
use crate::replica::Event;

const HEARTBEAT: Duration = Duration::from_secs(5);

fn json_param<T: serde::de::DeserializeOwned>(
    request: &Request<'_>,
    name: &str,
) -> Result<Option<T>, Problem> {
    let parsed = request.text(name).map(serde_json::from_str).transpose();
    parsed.map_err(|error| {
        Problem::invalid(format!("parameter `{name}` must be JSON, as in the body of a read: {error}"))
    })
}

pub async fn subscribe(mut request: Request<'_>, path: &TypePath) -> HandlerResult {
    request.accept(&["where", "params", "template", ROUTING])?;
    let template = json_param::<Box<RawValue>>(&request, "template")?;
    let params = json_param::<Vec<Box<RawValue>>>(&request, "params")?;
    let filter = Filter::new(template.as_deref(), request.text("where"), &params.unwrap_or_default())?;
    let last_event_id =
        request.header(&const { HeaderName::from_static("last-event-id") })?.filter(|id| !id.is_empty());
    let subscription = request
        .grid
        .subscribe(path, request.param(ROUTING)?, filter, last_event_id, request.options()?)
        .await?;
    let opening = heartbeat(subscription.position());
    let revoked = Box::pin(request.caller.await_revocation(path.space.clone(), &request.state.credentials));
    let rest = stream::unfold(Some((subscription, revoked)), async |state| {
        let (mut subscription, mut revoked) = state?;
        let next = tokio::select! {
            biased;
            problem = &mut revoked => Err(problem),
            blocks = next_blocks(&mut subscription) => blocks,
        };
        Some(match next {
            Ok(blocks) => (blocks, Some((subscription, revoked))),
            Err(problem) => (failure(&problem), None),
        })
    });
    let body = stream::iter([opening]).chain(rest).map(|blocks| Ok::<_, Infallible>(Bytes::from(blocks)));
    Ok(HttpResponse::Ok()
        .content_type("text/event-stream")
        .insert_header((CACHE_CONTROL, "no-store"))
        .streaming(body))
}

async fn next_blocks(subscription: &mut Subscription) -> Result<Vec<u8>, Problem> {
    let mut out = Vec::new();
    let due = Instant::now() + HEARTBEAT;
    while out.is_empty() {
        let Ok((partition, page)) = timeout_at(due, subscription.next_page()).await else {
            return Ok(heartbeat(subscription.position()));
        };
        subscription
            .deliver_page(partition, page?, |event, position| write_event(&mut out, event, position))
            .await?;
    }
    Ok(out)
}

fn heartbeat(position: &StreamPosition) -> Vec<u8> {
    format!("id: {}\n\n", position.id()).into_bytes()
}

fn write_event(out: &mut Vec<u8>, event: &Event, position: &StreamPosition) {
    out.extend_from_slice(
        format!("event: {}\nid: {}\ndata: ", event.kind.as_str(), position.id()).as_bytes(),
    );
    let start = out.len();
    write_envelope(out, &event.key, &event.entry);
    // In JSON a line break can only be white space, and here it would end the data.
    out[start..].iter_mut().filter(|byte| matches!(byte, b'\n' | b'\r')).for_each(|byte| *byte = b' ');
    out.extend_from_slice(b"\n\n");
}

fn failure(problem: &Problem) -> Vec<u8> {
    let mut out = b"event: error\ndata: ".to_vec();
    write_json(&mut out, problem);
    out.extend_from_slice(b"\n\n");
    out
}
