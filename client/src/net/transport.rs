//! The HTTP client, with the token that it sends and the certificate authorities that it trusts.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use reqwest::header::HeaderValue;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use tiergrid_api::Problem;

use super::root_cause;
use super::url::{is_https, normalize_url};

/// How long a connection or a liveness probe may take before the node counts as down.
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// Shorter than a node's keep-alive, so that a request seldom meets a closing connection.
const IDLE_CONNECTION: Duration = Duration::from_secs(4);

/// The credentials as the caller gave them.
#[derive(Clone, Default)]
pub(crate) struct Credentials {
    pub token: Option<String>,
    pub authorities: Option<Vec<u8>>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

/// What every endpoint needs to call a node.
#[derive(Clone, Debug)]
pub(crate) struct HttpTransport {
    pub http: reqwest::Client,
    /// Marked as sensitive, so that it does not print.
    pub authorization: Option<HeaderValue>,
    /// Whether the caller's URLs are https. Then no other kind is used.
    pub encrypted: bool,
    pub tls: Arc<ClientConfig>,
}

impl Credentials {
    /// Builds the transport. Also returns the URLs, checked and normalised.
    pub fn transport(&self, urls: &[String]) -> Result<(HttpTransport, Vec<String>), Problem> {
        let scheme = if self.authorities.is_some() { "https" } else { "http" };
        let urls = urls.iter().map(|url| normalize_url(url, scheme)).collect::<Result<Vec<_>, _>>()?;
        let Some(encrypted) = urls.first().map(|url| is_https(url)) else {
            return Err(Problem::invalid("no URL was given: name a node, such as http://127.0.0.1:7400"));
        };
        if urls.iter().any(|url| is_https(url) != encrypted) {
            return Err(Problem::invalid("some URLs are https and some http: give them all one scheme"));
        }
        let tls = self.tls(encrypted)?;
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls.clone())
            .https_only(encrypted)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(PROBE_TIMEOUT)
            .pool_idle_timeout(IDLE_CONNECTION)
            .build()
            .map_err(|error| Problem::invalid(root_cause(&error)))?;
        let authorization = self.token.as_deref().map(bearer).transpose()?;
        Ok((HttpTransport { http, authorization, encrypted, tls: Arc::new(tls) }, urls))
    }

    /// The system's authorities are slow to load and may be missing, so they are only loaded if `needed`.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster than aws-lc")]
    fn tls(&self, needed: bool) -> Result<ClientConfig, Problem> {
        let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .expect("ring has the usual versions");
        let builder = match &self.authorities {
            Some(pem) => builder.with_root_certificates(authorities(pem).ok_or_else(|| {
                Problem::invalid("the TLS authority holds no certificate in PEM: give the cluster's ca.pem")
            })?),
            None if needed => builder.with_platform_verifier().map_err(|error| {
                Problem::invalid(format!(
                    "this system's authorities cannot be used ({error}): give the cluster's ca.pem"
                ))
            })?,
            None => builder.with_root_certificates(RootCertStore::empty()),
        };
        Ok(builder.with_no_client_auth())
    }
}

impl HttpTransport {
    /// Normalises a URL that a node advertises. `None` if it is malformed, or is http while the caller's are https.
    pub fn admit(&self, advertised: &str) -> Option<String> {
        normalize_url(advertised, "http").ok().filter(|url| is_https(url) || !self.encrypted)
    }
}

fn authorities(pem: &[u8]) -> Option<RootCertStore> {
    let mut store = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem) {
        store.add(certificate.ok()?).ok()?;
    }
    (!store.is_empty()).then_some(store)
}

fn bearer(token: &str) -> Result<HeaderValue, Problem> {
    let token = token.trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Problem::invalid(
            "the token must be one word in ASCII: give a `secret` of the nodes' token file",
        ));
    }
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).expect("ASCII suits a header");
    value.set_sensitive(true);
    Ok(value)
}
