//! `GET /metrics`: this node's statistics for Prometheus. `GET /v1/cluster/metrics`: every node's, as JSON.
//!
//! Label values are operations, statuses and the names of what exists, so no request can add a series.

mod collector;
mod health;
mod process;
mod replication;
mod requests;
mod sheet;
mod storage;

use std::sync::{Arc, OnceLock};

use actix_web::HttpResponse;
use tiergrid_api::Problem;
use tiergrid_api::json::unknown_name;

use self::collector::Collector;
pub use self::requests::record as observe;
use self::sheet::Sheet;
use super::reply::{self, Reply};
use super::request::Request;
use crate::grid::Grid;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
pub const NAMES: &str = "names";

/// Like the counters that it reads, it is the process's.
static COLLECTOR: OnceLock<Arc<Collector>> = OnceLock::new();

/// Call this once, before any request is served.
pub fn start(grid: &Arc<Grid>) {
    assert!(COLLECTOR.set(Collector::start(grid)).is_ok(), "a process runs one node");
}

async fn read(request: &Request<'_>) -> Result<Sheet, Problem> {
    COLLECTOR.get().expect("it is started before the server").read(request.patience()?.timeout).await
}

pub async fn show(mut request: Request<'_>) -> Reply {
    request.accept(&[])?;
    Ok(HttpResponse::Ok().content_type(CONTENT_TYPE).body(read(&request).await?.to_string()))
}

pub async fn of_cluster(mut request: Request<'_>) -> Reply {
    request.accept(&[NAMES])?;
    let sheet = read(&request).await?;
    let asked = request.text(NAMES).into_iter().flat_map(|names| names.split(','));
    let names = asked.map(str::to_owned).collect::<Vec<_>>();
    let known = sheet.names();
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(Problem::invalid(unknown_name("metric", name, &known)));
    }
    reply::ok(&collector::gather(request.grid, &names, sheet.samples(&names)).await)
}
