//! `GET /metrics`: this node's metrics for Prometheus. `GET /v1/cluster/metrics`: every node's, as JSON.

use actix_web::HttpResponse;
use tiergrid_api::Problem;
use tiergrid_api::json::unknown_name;

use crate::http::reply::{self, HandlerResult};
use crate::http::request::{NAMES, Request};
use crate::metrics;

pub async fn show(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[])?;
    Ok(HttpResponse::Ok()
        .content_type(metrics::CONTENT_TYPE)
        .body(request.state.metrics.read(request.options()?.timeout).await?.to_text()))
}

pub async fn of_cluster(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[NAMES])?;
    let local = request.state.metrics.read(request.options()?.timeout).await?;
    let asked = request.text(NAMES).into_iter().flat_map(|names| names.split(','));
    let names = asked.map(str::to_owned).collect::<Vec<_>>();
    let known = local.names();
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(Problem::invalid(unknown_name("metric", name, &known)));
    }
    reply::ok(&metrics::gather(request.grid, &names, local.samples(&names)).await)
}
