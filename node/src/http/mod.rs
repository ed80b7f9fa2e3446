//! The HTTP API. Handlers check a request and shape its reply; the work is in [`crate::grid`].

mod backup;
mod batch;
mod body;
mod changes;
mod cluster;
mod console;
mod entries;
mod envelope;
mod events;
mod metrics;
mod openapi;
mod operation;
mod queries;
mod reply;
mod request;
mod route;
mod spaces;
mod transactions;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix_web::dev::{Server, ServiceRequest, ServiceResponse, fn_service};
use actix_web::{App, HttpServer};

use self::request::Request;
use crate::grid::Grid;

/// How long requests in flight get to finish when the node stops.
const SHUTDOWN_SECONDS: u64 = 2;

/// Starts to serve on `listener`. It must be called, and the server awaited, on an actix runtime.
pub fn serve(grid: Arc<Grid>, listener: TcpListener, workers: usize) -> io::Result<Server> {
    metrics::start(&grid);
    let app = move || {
        tiergrid_cluster::replication::enter_worker();
        let grid = grid.clone();
        App::new().default_service(fn_service(move |request: ServiceRequest| {
            let grid = grid.clone();
            async move {
                let (head, payload) = request.into_parts();
                let (began, request) = (Instant::now(), Request::new(&grid, &head, payload));
                let route = route::resolve(request.method(), request.path());
                let response = match route {
                    Some(route) => route::dispatch(request, route)
                        .await
                        .unwrap_or_else(|problem| reply::problem(&problem)),
                    None => route::unrouted(request.method(), request.path()),
                };
                metrics::observe(route.map(|route| route.operation), response.status(), began.elapsed());
                Ok::<_, actix_web::Error>(ServiceResponse::new(head, reply::charged(&grid, response)))
            }
        }))
    };
    let server = HttpServer::new(app)
        .workers(workers)
        .keep_alive(Duration::from_secs(120))
        // A handler must end with its connection, or a waiting take would take entries for nobody.
        .h1_allow_half_closed(false)
        .tcp_nodelay(true)
        .disable_signals()
        .shutdown_timeout(SHUTDOWN_SECONDS);
    Ok(server.listen(listener)?.run())
}
