//! The security settings, and the rule that a port without credentials must be on loopback.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

/// Where a node's credentials are.
#[derive(Clone, Debug)]
pub struct SecurityConfig {
    pub tokens: Option<PathBuf>,
    pub cluster_secret: Option<PathBuf>,
    pub tls: Option<TlsFiles>,
    pub insecure: bool,
}

#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// With this, peers use TLS too.
    pub ca: Option<PathBuf>,
}

/// One of a node's two listeners.
#[derive(Clone, Copy, Debug)]
pub enum Port {
    Clients,
    Peers,
}

impl Port {
    pub fn flag(self) -> &'static str {
        match self {
            Self::Clients => "--listen",
            Self::Peers => "--peer-listen",
        }
    }
}

impl TlsFiles {
    pub(crate) fn of(
        cert: Option<PathBuf>,
        key: Option<PathBuf>,
        ca: Option<PathBuf>,
    ) -> Result<Option<Self>> {
        match (cert, key, ca) {
            (Some(cert), Some(key), ca) => Ok(Some(Self { cert, key, ca })),
            (None, None, None) => Ok(None),
            (None, None, Some(_)) => {
                bail!("--tls-ca (or TIERGRID_TLS_CA) needs --tls-cert and --tls-key as well")
            }
            _ => bail!("--tls-cert and --tls-key go together: give both"),
        }
    }
}

pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

impl SecurityConfig {
    pub fn requires_credentials(&self, port: Port) -> bool {
        match port {
            Port::Clients => self.tokens.is_some(),
            Port::Peers => self.cluster_secret.is_some() || self.encrypts(port),
        }
    }

    pub fn encrypts(&self, port: Port) -> bool {
        self.tls.as_ref().is_some_and(|tls| matches!(port, Port::Clients) || tls.ca.is_some())
    }

    /// Refuses a port that other machines could use without credentials.
    pub fn check_exposure(&self, port: Port, address: SocketAddr) -> Result<()> {
        let remedy = match port {
            Port::Clients => "--tokens",
            Port::Peers => "--cluster-secret or --tls-ca",
        };
        ensure!(
            is_loopback(address) || self.requires_credentials(port) || self.insecure,
            "{} {address} is not a loopback address, so anyone who reaches it could read and change all data: \
             give {remedy} (`tiergrid credentials` makes the files), or --insecure",
            port.flag()
        );
        Ok(())
    }
}
