//! `GET /console` and its files.

use tiergrid_api::{ErrorCode, Problem};

use super::reply::Reply;
use super::request::Request;

/// `name` is empty for the page itself.
pub async fn file(_: Request<'_>, _name: &str) -> Reply {
    Err(Problem::new(ErrorCode::NotFound, "this build has no console"))
}
