//! `GET /console` and `GET /console/{file}`.

use actix_web::HttpResponse;
use actix_web::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use tiergrid_api::json::excerpt;
use tiergrid_api::{ErrorCode, Problem};

use crate::console;
use crate::http::reply::HandlerResult;
use crate::http::request::Request;

pub async fn file(mut request: Request<'_>, name: &str) -> HandlerResult {
    request.accept(&[])?;
    let Some(file) = console::file(name) else {
        let detail = format!("the console has no file {:?}: open /console", excerpt(name));
        return Err(Problem::new(ErrorCode::NotFound, detail));
    };
    Ok(HttpResponse::Ok()
        .content_type(file.content_type)
        .insert_header((CONTENT_SECURITY_POLICY, console::CONTENT_SECURITY_POLICY))
        .insert_header((X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((REFERRER_POLICY, "same-origin"))
        // After an upgrade, a browser must not mix cached files with new ones.
        .insert_header((CACHE_CONTROL, "no-cache"))
        .body(file.text))
}
