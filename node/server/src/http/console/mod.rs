//! `GET /console`: the web console's files, which are part of the binary.
//!
//! They hold no data and need no token. The page gets all that it shows from the API, with the user's token.

use actix_web::HttpResponse;
use actix_web::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use tiergrid_api::json::excerpt;
use tiergrid_api::{ErrorCode, Problem};

use super::reply::Reply;
use super::request::Request;

/// Nothing from elsewhere, nothing inline, no frame around it, and no string ever taken as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";
const PAGE: &str = "index.html";

macro_rules! files {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("files/", $name)))),+] };
}

const FILES: &[(&str, &str)] = files! {
    "index.html", "icon.svg", "base.css", "pages.css",
    "api.js", "browser.js", "charts.js", "dialog.js", "dom.js", "events.js", "format.js", "forms.js", "health.js",
    "json.js", "main.js", "map.js", "metrics.js", "nodes.js", "overview.js", "query.js", "signals.js", "watch.js",
};

/// No name stands for the page.
pub async fn file(mut request: Request<'_>, name: &str) -> Reply {
    request.accept(&[])?;
    let name = if name.is_empty() { PAGE } else { name };
    let Some((_, text)) = FILES.iter().find(|(known, _)| *known == name) else {
        let detail = format!("the console has no file {:?}: open /console", excerpt(name));
        return Err(Problem::new(ErrorCode::NotFound, detail));
    };
    let content_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    Ok(HttpResponse::Ok()
        .content_type(content_type)
        .insert_header((CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((REFERRER_POLICY, "same-origin"))
        // After an upgrade, no old file may meet a new one.
        .insert_header((CACHE_CONTROL, "no-cache"))
        .body(*text))
}
