//! What an HTTP thread does with each request: route, authorise, run the handler, log and count.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use actix_http::ConnectionType;
use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::dev::Payload;
use actix_web::http::header::TRANSFER_ENCODING;
use bytes::Bytes;
use tiergrid_api::ErrorCode;
use tokio::sync::watch;

use super::connection_limits::HandlerGuard;
use crate::http::audit::{self, Audit};
use crate::http::caller::Caller;
use crate::http::request::{self, Request};
use crate::http::state::HttpState;
use crate::http::{handlers, reply, route};
use crate::metrics;
use crate::security::{RequiredAccess, Tokens};

/// Answers the requests of one thread.
pub struct Worker {
    state: HttpState,
    changes: RefCell<watch::Receiver<Option<Tokens>>>,
    /// This thread's own copy, so that requests share no lock and no counter.
    tokens: RefCell<Option<Rc<Tokens>>>,
}

impl Worker {
    pub(crate) fn new(state: HttpState) -> Self {
        let mut changes = state.credentials.tokens.subscribe();
        let tokens = changes.borrow_and_update().clone().map(Rc::new);
        Self { state, changes: changes.into(), tokens: tokens.into() }
    }

    fn tokens(&self) -> Option<Rc<Tokens>> {
        let mut changes = self.changes.borrow_mut();
        if changes.has_changed().unwrap_or(false) {
            self.tokens.replace(changes.borrow_and_update().clone().map(Rc::new));
        }
        self.tokens.borrow().clone()
    }

    pub async fn handle(self: Rc<Self>, mut incoming: actix_http::Request) -> HttpResponse {
        let began = Instant::now();
        let serving = HandlerGuard::begin(&mut incoming);
        let state = &self.state;
        let tokens = self.tokens();
        let (head, mut payload) = incoming.into_parts();
        let method = request::method(&head);
        let path = head.uri.path();
        let route = route::resolve(method, path);
        let caller = Caller::of(&head.headers, tokens.as_deref());
        let (access, space) =
            route.map_or((RequiredAccess::AnyToken, ""), |route| (route.operation.access(), route.space));

        let admitted = state.origins.check(&head.headers).and_then(|()| caller.check(access, space));
        let mut response = match (admitted, route) {
            (Err(problem), _) => {
                audit::log_refusal(&head, caller, &problem);
                reply::problem(&problem)
            }
            (Ok(()), None) => route::no_route(method, path),
            (Ok(()), Some(route)) => {
                let mut audit = Audit::begin(route.operation, &head, caller);
                let reply = handlers::dispatch(Request::new(state, caller, &head, &mut payload), route).await;
                let reply = match reply {
                    Ok(response) if route.operation.is_refusable_read() => {
                        reply::admit_if_room(&state.grid, response)
                    }
                    other => other,
                };
                let response = reply.unwrap_or_else(|problem| {
                    match problem.code {
                        ErrorCode::Forbidden => audit::log_refusal(&head, caller, &problem),
                        ErrorCode::MemoryShortage | ErrorCode::Overloaded => {
                            audit::record_memory_shortage(&state.grid.cluster, space, &problem)
                        }
                        _ => {}
                    }
                    reply::problem(&problem)
                });
                if let Some(audit) = &mut audit {
                    audit.status = Some(response.status());
                }
                reply::charge_to_budget(&state.grid, response)
            }
        };
        metrics::record_request(
            route.map(|route| route.operation),
            response.status().as_u16(),
            began.elapsed(),
        );

        // Connections are limited, so only authenticated clients may keep one alive.
        if matches!(caller, Caller::Unauthenticated(_)) {
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        if !matches!(payload, Payload::None) && head.headers.contains_key(TRANSFER_ENCODING) {
            response = response.map_body(|_, body| BoxBody::new(BodyWithPayload { body, _request: payload }));
        }
        if let Some(serving) = serving {
            serving.end_with(&response);
        }
        response
    }
}

/// A response body that keeps its request's chunked payload alive. If the payload were dropped, actix would drain it
/// for as long as the client sends. If it is alive and unfinished, actix closes the connection after the response.
struct BodyWithPayload {
    body: BoxBody,
    _request: Payload,
}

impl MessageBody for BodyWithPayload {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        Pin::new(&mut self.body).poll_next(context)
    }
}
