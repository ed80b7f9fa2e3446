//! Checks and normalises nodes' URLs.

use reqwest::Url;
use tiergrid_api::Problem;
use tiergrid_api::json::excerpt;

/// The URL without its user and password, so that it may be shown.
pub(super) fn without_user(url: &str) -> String {
    let start = url.find("://").map_or(0, |scheme| scheme + 3);
    format!("{}{}", &url[..start], url[start..].rsplit('@').next().unwrap_or_default())
}

/// Checks and normalises a URL. A bare `host:port` gets `scheme`.
pub(super) fn normalize_url(text: &str, scheme: &str) -> Result<String, Problem> {
    let text = text.trim();
    let refuse = |cause: &str| {
        Problem::invalid(format!(
            "{:?} {cause}: write such as http://127.0.0.1:7400",
            excerpt(&without_user(text))
        ))
    };
    let whole = if text.contains("://") { text.to_owned() } else { format!("{scheme}://{text}") };
    let url = Url::parse(&whole).map_err(|error| refuse(&format!("is not a URL ({error})")))?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err(refuse("is not an http or https URL"));
    }
    if url.query().is_some() || url.fragment().is_some() {
        return Err(refuse("has a query or a fragment"));
    }
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

pub(super) fn is_https(url: &str) -> bool {
    url.starts_with("https:")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_accepted_as_people_type_it() {
        for text in ["http://grid:7400", "http://GRID:7400/", " grid:7400 "] {
            assert_eq!(normalize_url(text, "http").unwrap(), "http://grid:7400");
        }
        for bad in ["", "ftp://grid", "http://", "grid:port", "http://grid?x"] {
            assert!(normalize_url(bad, "http").is_err(), "{bad}");
        }
    }
}
