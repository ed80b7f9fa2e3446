//! Builds the TLS configurations of the client and peer ports from PEM files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{RootCertStore, ServerConfig};
use tiergrid_cluster::replication::{PeerTls, crypto_provider};
use tokio_rustls::TlsAcceptor;

use super::expiry::Expiry;
use super::files::{read, unusable};
use super::settings::TlsFiles;

/// The parser's own error is dropped, since it may quote a line of a key.
fn pem<T>(flag: &str, path: &Path, what: &str, parse: impl Fn(&[u8]) -> Option<T>) -> Result<T> {
    let parsed =
        read(path).and_then(|bytes| parse(&bytes).ok_or_else(|| anyhow!("it holds no {what} in PEM")));
    parsed.with_context(|| unusable(flag, path))
}

fn certificates(bytes: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(bytes).collect::<Result<Vec<_>, _>>().ok().filter(|all| !all.is_empty())
}

fn authorities(bytes: &[u8]) -> Option<(RootCertStore, Vec<CertificateDer<'static>>)> {
    let mut store = RootCertStore::empty();
    let all = certificates(bytes)?;
    all.iter().try_for_each(|certificate| store.add(certificate.clone())).ok()?;
    Some((store, all))
}

pub(super) struct Loaded {
    pub https: TlsAcceptor,
    pub peers: Option<PeerTls>,
    pub expiries: Vec<Expiry>,
}

pub(super) fn load(files: &TlsFiles) -> Result<Loaded> {
    let chain = pem("--tls-cert", &files.cert, "certificate", certificates)?;
    let key = pem("--tls-key", &files.key, "unencrypted private key", |bytes| {
        PrivateKeyDer::from_pem_slice(bytes).ok()
    })?;
    let mut https = ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain.clone(), key.clone_key())
        .context("--tls-key must be the key of the first certificate in --tls-cert")?;
    https.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    let trusted = files.ca.as_ref().map(|path| pem("--tls-ca", path, "certificate", authorities));
    let (store, trusted) = trusted.transpose()?.unzip();
    let expiries = Expiry::of(&chain, &trusted.unwrap_or_default());
    let peers = store.map(|store| {
        PeerTls::new(chain, key, store).context(
            "peers would refuse --tls-cert, which must be signed by --tls-ca, valid now, and for both server and client use",
        )
    });
    Ok(Loaded { https: Arc::new(https).into(), peers: peers.transpose()?, expiries })
}
