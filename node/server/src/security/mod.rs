//! A node's credentials: client tokens, the cluster secret and TLS certificates, reloaded when their files change.
//!
//! No type here can print a secret, and no error quotes a file's contents.

mod expiry;
mod files;
mod reload;
mod role;
mod settings;
mod tls;
mod tokens;
mod x509;

use std::path::Path;

use anyhow::{Context, Result};
use tiergrid_cluster::replication::{ClusterSecret, Trust};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

pub use self::expiry::Expiries;
pub use self::files::{read, read_text, unusable};
use self::reload::Fingerprint;
pub use self::role::{RequiredAccess, Role};
pub use self::settings::{Port, SecurityConfig, TlsFiles, is_loopback};
pub use self::tokens::{Token, Tokens};
pub use self::x509::certificate_hosts;

/// A group of files that is loaded atomically.
#[derive(Clone, Copy, Debug)]
enum CredentialKind {
    Tokens,
    ClusterSecret,
    Certificates,
}

impl CredentialKind {
    const ALL: [Self; 3] = [Self::Tokens, Self::ClusterSecret, Self::Certificates];

    fn files(self, config: &SecurityConfig) -> Vec<&Path> {
        match self {
            Self::Tokens => config.tokens.as_deref().into_iter().collect(),
            Self::ClusterSecret => config.cluster_secret.as_deref().into_iter().collect(),
            Self::Certificates => {
                let files =
                    config.tls.iter().flat_map(|tls| [Some(&*tls.cert), Some(&tls.key), tls.ca.as_deref()]);
                files.flatten().collect()
            }
        }
    }
}

/// The current credentials. A reload can replace one, but never remove it.
pub struct Credentials {
    config: SecurityConfig,
    /// The fingerprint of each kind's files, taken before the first load so that no change is missed.
    first: [Fingerprint; 3],
    pub tokens: watch::Sender<Option<Tokens>>,
    pub https: watch::Sender<Option<TlsAcceptor>>,
    pub peers: watch::Sender<Trust>,
    pub expiries: Expiries,
}

impl Credentials {
    pub fn load(config: &SecurityConfig) -> Result<Self> {
        let credentials = Self {
            config: config.clone(),
            first: CredentialKind::ALL.map(|kind| Fingerprint::of(&kind.files(config))),
            tokens: watch::Sender::default(),
            https: watch::Sender::default(),
            peers: watch::Sender::default(),
            expiries: Expiries::default(),
        };
        CredentialKind::ALL.into_iter().try_for_each(|kind| credentials.load_kind(kind))?;
        Ok(credentials)
    }

    fn load_kind(&self, kind: CredentialKind) -> Result<()> {
        match (kind, &self.config) {
            (CredentialKind::Tokens, SecurityConfig { tokens: Some(path), .. }) => {
                let tokens = read_text(path).and_then(|text| Tokens::parse(&text));
                self.tokens.send_replace(Some(tokens.with_context(|| unusable("--tokens", path))?));
            }
            (CredentialKind::ClusterSecret, SecurityConfig { cluster_secret: Some(path), .. }) => {
                let secrets = cluster_secrets(path).with_context(|| unusable("--cluster-secret", path))?;
                self.peers.send_modify(|trust| trust.secrets = secrets);
            }
            (CredentialKind::Certificates, SecurityConfig { tls: Some(files), .. }) => {
                let tls::Loaded { https, peers, expiries } = tls::load(files)?;
                self.https.send_replace(Some(https));
                self.peers.send_modify(|trust| trust.tls = peers);
                self.expiries.set(expiries);
            }
            _ => {}
        }
        Ok(())
    }
}

/// One secret a line.
fn cluster_secrets(path: &Path) -> Result<Vec<ClusterSecret>> {
    let text = read_text(path)?;
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let secrets = lines.map(|line| files::check_secret(line).map(|()| ClusterSecret::new(line.as_bytes())));
    let secrets = secrets.collect::<Result<Vec<_>>>()?;
    anyhow::ensure!(!secrets.is_empty(), "it is empty: `tiergrid credentials` makes a secret");
    Ok(secrets)
}
