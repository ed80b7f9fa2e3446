//! `GET /metrics`: this node's metrics for Prometheus. `GET /v1/cluster/metrics`: every node's, as JSON.

use actix_web::HttpResponse;
use tiergrid_api::Problem;
use tiergrid_api::json::unknown_name;

use crate::http::reply::{self, Reply};
use crate::http::request::{NAMES, Request};
use crate::metrics;

pub async fn show(mut request: Request<'_>) -> Reply {
    request.accept(&[])?;
    Ok(HttpResponse::Ok()
        .content_type(metrics::CONTENT_TYPE)
        .body(metrics::read(request.patience()?.timeout).await?.to_string()))
}

pub async fn of_cluster(mut request: Request<'_>) -> Reply {
    request.accept(&[NAMES])?;
    let sheet = metrics::read(request.patience()?.timeout).await?;
    let asked = request.text(NAMES).into_iter().flat_map(|names| names.split(','));
    let names = asked.map(str::to_owned).collect::<Vec<_>>();
    let known = sheet.names();
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(Problem::invalid(unknown_name("metric", name, &known)));
    }
    reply::ok(&metrics::gather(request.grid, &names, sheet.samples(&names)).await)
}
