//! The probes for orchestrators and load balancers: `/healthz`, `/readyz` and `/trafficz`.

use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderName, HeaderValue};
use tiergrid_api::{ErrorCode, Problem, headers};

use crate::http::reply::{self, HandlerResult};
use crate::http::request::{AFTER, Request};
use crate::security::{RequiredAccess, Role};

pub async fn liveness(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[])?;
    let mut response = reply::raw(StatusCode::OK, r#"{"status":"alive"}"#);
    if let Some(id) = request.grid.cluster.transport().identity().cluster.get() {
        let id = HeaderValue::try_from(id.to_string()).expect("an id suits a header");
        response.headers_mut().insert(const { HeaderName::from_static(headers::CLUSTER) }, id);
    }
    Ok(response)
}

pub async fn readiness(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[])?;
    answer_probe(&request, request.grid.host.readiness())
}

pub async fn traffic(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[AFTER])?;
    let outcome = match request.text(AFTER) {
        None => request.grid.host.check_can_serve(),
        Some("ready") => request.grid.host.check_ready_then_can_serve(),
        Some(_) => return Err(Problem::invalid("`after` can only be `ready`: write that, or leave it out")),
    };
    answer_probe(&request, outcome)
}

fn answer_probe(request: &Request<'_>, outcome: Result<(), String>) -> HandlerResult {
    if let Err(reason) = outcome {
        // The reason may name spaces and paths.
        let detail = match request.caller.check(RequiredAccess::Cluster(Role::Read), "") {
            Ok(()) => reason,
            Err(_) => "the node cannot serve yet: a token for all spaces is told why".to_owned(),
        };
        return Err(Problem::new(ErrorCode::Unavailable, detail));
    }
    Ok(reply::raw(StatusCode::OK, r#"{"status":"ready"}"#))
}
