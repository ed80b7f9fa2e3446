//! Which handler a method and path lead to.

use actix_web::http::header::{ALLOW, HeaderValue};
use tiergrid_api::json::excerpt;
use tiergrid_api::{ErrorCode, Problem};

use super::reply::{self, Reply};
use super::request::{Request, name};
use super::{batch, changes, cluster, entries, events, queries, spaces, transactions};
use crate::grid::{Sweeping, TypePath};

/// No route has more segments than this.
const SEGMENTS_MAX: usize = 9;

/// Runs the handler of the request's method, or says which methods the route has.
macro_rules! methods {
    ($request:ident, { $($method:literal => $handler:expr),+ $(,)? }) => {
        match $request.method() {
            $($method => $handler.await,)+
            other => Ok(not_allowed(other, &[$($method),+])),
        }
    };
}

pub async fn dispatch(request: Request<'_>) -> Reply {
    let path = request.path();
    let (mut segments, mut count) = ([""; SEGMENTS_MAX], 0);
    for (slot, segment) in segments.iter_mut().zip(path.split('/').skip(1)) {
        (*slot, count) = (segment, count + 1);
    }
    match segments[..count] {
        ["v1", "spaces", space, "types", type_name, ref rest @ ..] => {
            of_type(request, &TypePath { space: name(space)?, name: name(type_name)? }, rest).await
        }
        // The futures of the rarer calls are boxed, so that they do not make every request's larger.
        ref other => Box::pin(of_cluster(request, other)).await,
    }
}

async fn of_type(request: Request<'_>, path: &TypePath, rest: &[&str]) -> Reply {
    match *rest {
        ["entries", id] => methods!(request, {
            "GET" => entries::get(request, path, id),
            "PUT" => entries::put(request, path, id),
            "DELETE" => entries::delete(request, path, id),
            "PATCH" => Box::pin(changes::patch(request, path, id)),
        }),
        ["entries", id, "change"] => {
            methods!(request, { "POST" => Box::pin(changes::change(request, path, id)) })
        }
        ["entries", id, "lease"] => methods!(request, {
            "PUT" => Box::pin(changes::renew_lease(request, path, id)),
            "DELETE" => Box::pin(changes::remove_lease(request, path, id)),
        }),
        ["events"] => methods!(request, { "GET" => Box::pin(events::subscribe(request, path)) }),
        ["entries"] => methods!(request, { "POST" => Box::pin(entries::write_many(request, path)) }),
        ["get"] => methods!(request, { "POST" => Box::pin(entries::get_many(request, path)) }),
        ["read"] => methods!(request, { "POST" => Box::pin(queries::read(request, path)) }),
        ["take"] => methods!(request, { "POST" => Box::pin(queries::take(request, path)) }),
        ["count"] => methods!(request, { "POST" => Box::pin(queries::count(request, path)) }),
        ["aggregate"] => methods!(request, { "POST" => Box::pin(queries::aggregate(request, path)) }),
        ["clear"] => {
            methods!(request, { "POST" => Box::pin(queries::sweep(request, path, Sweeping::Clear)) })
        }
        ["change"] => {
            methods!(request, { "POST" => Box::pin(queries::sweep(request, path, Sweeping::Change)) })
        }
        [] => methods!(request, {
            "GET" => Box::pin(spaces::describe_type(request, path)),
            "PUT" => Box::pin(spaces::declare(request, path)),
        }),
        _ => Err(no_route(request.path())),
    }
}

async fn of_cluster(request: Request<'_>, segments: &[&str]) -> Reply {
    match *segments {
        ["healthz"] => methods!(request, { "GET" => cluster::health(request) }),
        ["readyz"] => methods!(request, { "GET" => cluster::readiness(request) }),
        ["metrics"] => methods!(request, { "GET" => super::metrics::show(request) }),
        ["v1", "cluster"] => methods!(request, { "GET" => cluster::describe(request) }),
        ["v1", "cluster", "nodes", node] => {
            methods!(request, { "DELETE" => cluster::forget(request, name(node)?) })
        }
        ["v1", "cluster", "nodes", node, "drain"] => methods!(request, {
            "POST" => cluster::drain(request, name(node)?, true),
            "DELETE" => cluster::drain(request, name(node)?, false),
        }),
        ["v1", "cluster", "recover"] => methods!(request, { "POST" => super::backup::recover(request) }),
        ["v1", "spaces", space, "restore"] => {
            methods!(request, { "POST" => super::backup::restore(request, name(space)?) })
        }
        ["v1", "spaces", space, "partitions", id, "backup"] => {
            methods!(request, { "POST" => super::backup::page(request, name(space)?, id) })
        }
        ["v1", "spaces"] => methods!(request, { "GET" => spaces::list(request) }),
        ["v1", "spaces", space] => methods!(request, {
            "GET" => spaces::describe(request, name(space)?),
            "PUT" => spaces::put(request, name(space)?),
            "DELETE" => spaces::drop(request, name(space)?),
        }),
        ["v1", "spaces", space, "types"] => {
            methods!(request, { "GET" => spaces::list_types(request, name(space)?) })
        }
        ["v1", "spaces", space, "batch"] => {
            methods!(request, { "POST" => batch::run(request, name(space)?) })
        }
        ["v1", "spaces", space, "transactions"] => {
            methods!(request, { "POST" => transactions::run(request, name(space)?) })
        }
        ["v1", "spaces", space, "verify"] => {
            methods!(request, { "POST" => spaces::verify(request, name(space)?) })
        }
        ["v1", "spaces", space, "partitions"] => {
            methods!(request, { "GET" => cluster::partitions(request, name(space)?) })
        }
        ["v1", "spaces", space, "partitions", id, "relocate"] => {
            methods!(request, { "POST" => cluster::relocate(request, name(space)?, id) })
        }
        _ => Err(no_route(request.path())),
    }
}

fn no_route(path: &str) -> Problem {
    let detail = format!(
        "there is no route {:?}: an entry is at /v1/spaces/{{space}}/types/{{type}}/entries/{{id}}, with any `/` in the id written as %2F",
        excerpt(path)
    );
    Problem::new(ErrorCode::NotFound, detail)
}

fn not_allowed(method: &str, allowed: &[&str]) -> actix_web::HttpResponse {
    let allowed = allowed.join(", ");
    let detail = format!("this route does not take {}: use {allowed}", excerpt(method));
    let mut response = reply::problem(&Problem::new(ErrorCode::MethodNotAllowed, detail));
    response.headers_mut().insert(ALLOW, HeaderValue::try_from(allowed).expect("method names suit a header"));
    response
}
