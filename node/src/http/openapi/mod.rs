//! `GET /openapi.json`.

use tiergrid_api::{ErrorCode, Problem};

use super::reply::Reply;
use super::request::Request;

pub async fn show(_: Request<'_>) -> Reply {
    Err(Problem::new(ErrorCode::NotFound, "this build has no description of its API"))
}
