//! Protects a node from cross-site requests and DNS rebinding.
//!
//! A browser sends `Origin` with any request that can change something, so a foreign page is refused by that header.
//! A page can also point its own host name at 127.0.0.1 and so appear to be the node's; `Host` gives that away.

use std::net::IpAddr;

use actix_web::http::header::{HOST, HeaderMap, HeaderValue, ORIGIN};
use tiergrid_api::json::excerpt;
use tiergrid_api::{ErrorCode, Problem};

#[derive(Clone)]
pub struct OriginGuard {
    /// The node's own URL, without a path.
    advertised: String,
    /// The host name that the node listens on. `None` if `Host` is not checked.
    listen_host: Option<String>,
    https: bool,
}

/// `host[:port]` in its two parts.
fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => (host, Some(port)),
        _ => (authority, None),
    }
}

/// Whether `origin` equals `scheme://authority`, allowing for case and a default port.
fn is_origin(origin: &str, scheme: &str, authority: &str) -> bool {
    let Some(theirs) = origin.strip_prefix(scheme).and_then(|rest| rest.strip_prefix("://")) else {
        return false;
    };
    let usual = if scheme == "https" { "443" } else { "80" };
    let theirs = split_port(theirs);
    let ours = split_port(authority);
    theirs.0.eq_ignore_ascii_case(ours.0) && theirs.1.unwrap_or(usual) == ours.1.unwrap_or(usual)
}

/// A value that is not ASCII matches nothing.
fn text(value: &HeaderValue) -> &str {
    value.to_str().unwrap_or("?")
}

impl OriginGuard {
    /// `listen` is given for a node whose only protection is that it listens on loopback.
    pub fn new(advertised: &str, listen: Option<&str>, https: bool) -> Self {
        Self {
            advertised: advertised.split('/').take(3).collect::<Vec<_>>().join("/"),
            listen_host: listen.map(|listen| split_port(listen).0.to_owned()),
            https,
        }
    }

    fn advertised(&self) -> (&str, &str) {
        self.advertised.split_once("://").unwrap_or_default()
    }

    pub fn check(&self, headers: &HeaderMap) -> Result<(), Problem> {
        let host = headers.get(HOST).map(text);
        let detail = if let Some(host) = host.filter(|host| !self.is_own_host(split_port(host).0)) {
            format!(
                "this node has no tokens, so it answers only as localhost and not as {:?}: \
                 use that name, or give the node --tokens, or this name in --advertise",
                excerpt(host)
            )
        } else if let Some(origin) =
            headers.get_all(ORIGIN).map(text).find(|origin| !self.is_own_page(origin, host))
        {
            format!(
                "a page from {:?} may not call this node: open the node's own /console, \
                 and let any proxy pass the Host header on",
                excerpt(origin)
            )
        } else {
            return Ok(());
        };
        Err(Problem::new(ErrorCode::Forbidden, detail))
    }

    fn is_own_host(&self, host: &str) -> bool {
        let Some(listen_host) = &self.listen_host else { return true };
        [listen_host, "localhost", split_port(self.advertised().1).0]
            .iter()
            .any(|own| own.eq_ignore_ascii_case(host))
            || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    }

    fn is_own_page(&self, origin: &str, host: Option<&str>) -> bool {
        // A proxy may terminate TLS in front of a plain node, but none serves a TLS node as plain HTTP.
        let at = |host| is_origin(origin, "https", host) || (!self.https && is_origin(origin, "http", host));
        host.is_some_and(at) || is_origin(origin, self.advertised().0, self.advertised().1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_nodes_own_pages_and_names_pass() {
        let local = OriginGuard::new("https://grid.test/prefix", Some("127.0.0.1:7400"), false);
        let secured = OriginGuard::new("https://n1:7400", None, true);
        for (guard, host, origin, passes) in [
            (&local, "127.0.0.1:7400", "", true),
            (&local, "LOCALHOST:9000", "http://localhost:9000", true),
            (&local, "[::1]:7400", "http://[::1]:7400", true),
            (&local, "[::1]", "http://[::1]", true),
            (&local, "grid.test:443", "https://grid.test", true),
            (&local, "127.0.0.1:7400", "https://grid.test", true),
            (&local, "127.0.0.1:7400", "http://grid.test", false),
            (&local, "127.0.0.1:7400", "http://127.0.0.1:3000", false),
            (&local, "127.0.0.1:7400", "http://127.0.0.1:7400.other.test", false),
            (&local, "127.0.0.1:7400", "null", false),
            (&local, "other.test:7400", "http://other.test:7400", false),
            (&local, "127.0.0.1.other.test", "", false),
            (&local, "localhost.other.test:7400", "", false),
            (&local, "192.0.2.1:7400", "", false),
            (&local, "", "", false),
            (&secured, "any.test", "https://any.test", true),
            (&secured, "any.test", "http://any.test", false),
            (&secured, "any.test", "https://other.test", false),
        ] {
            let mut headers = HeaderMap::new();
            headers.insert(HOST, HeaderValue::from_static(host));
            if !origin.is_empty() {
                headers.insert(ORIGIN, HeaderValue::from_static(origin));
            }
            assert_eq!(guard.check(&headers).is_ok(), passes, "{host} {origin}");
        }
    }
}
