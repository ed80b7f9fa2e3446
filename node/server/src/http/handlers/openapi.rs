//! `GET /openapi.json`.

use actix_web::http::StatusCode;

use crate::http::openapi::DOCUMENT;
use crate::http::reply::{self, HandlerResult};
use crate::http::request::Request;

pub async fn show(mut request: Request<'_>) -> HandlerResult {
    request.accept(&[])?;
    Ok(reply::raw(StatusCode::OK, DOCUMENT.as_str()))
}
