//! The web console's files, which are compiled into the binary and served under `/console`.
//!
//! They hold no data and need no token. The page gets all that it shows from the API, with the user's token.

/// Forbids other origins, inline scripts and styles, framing, and parsing strings as HTML.
pub const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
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

pub struct File {
    pub content_type: &'static str,
    pub text: &'static str,
}

/// The file with this name. The empty name gives the page.
pub fn file(name: &str) -> Option<File> {
    let name = if name.is_empty() { PAGE } else { name };
    let (_, text) = FILES.iter().find(|(known, _)| *known == name)?;
    let content_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    Some(File { content_type, text })
}
