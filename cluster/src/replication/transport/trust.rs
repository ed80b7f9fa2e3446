//! What a peer must show before it is listened to: a certificate of the cluster's authority, knowledge of the
//! cluster's secret, or both.

use std::sync::Arc;

use ring::hmac;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The cryptography of all TLS on a node.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster than aws-lc")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// What a node shows to its peers and asks of them. The default asks nothing.
#[derive(Clone, Default)]
pub struct Trust {
    /// The first is shown, and any is accepted, so that nodes can change over one by one.
    pub secrets: Vec<ClusterSecret>,
    /// Mutual TLS.
    pub tls: Option<PeerTls>,
}

/// A secret that the nodes share. It never travels.
#[derive(Clone)]
pub struct ClusterSecret(pub(super) hmac::Key);

impl ClusterSecret {
    /// Takes the secret as its file has it.
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }
}

/// A node's certificate, and the authorities whose certificates make a peer.
#[derive(Clone)]
pub struct PeerTls {
    pub(super) acceptor: TlsAcceptor,
    pub(super) connector: TlsConnector,
}

impl PeerTls {
    /// Fails if a peer with the same authorities would not accept this certificate.
    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
        authorities: RootCertStore,
    ) -> Result<Self, Error> {
        let provider = crypto_provider();
        let authorities = Arc::new(authorities);
        let callers = WebPkiClientVerifier::builder_with_provider(authorities.clone(), provider.clone())
            .build()
            .map_err(|error| Error::General(error.to_string()))?;
        let listeners = SignedBy { authorities, algorithms: provider.signature_verification_algorithms };
        let (own, intermediates) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        listeners.verify(own, intermediates, UnixTime::now())?;
        callers.verify_client_cert(own, intermediates, UnixTime::now())?;

        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(callers)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(listeners))
            .with_client_auth_cert(chain, key)?;
        // A resumed session would skip the check of a certificate that has expired since.
        (server.send_tls13_tickets, client.resumption, client.enable_sni) =
            (0, Resumption::disabled(), false);
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

/// Checks everything about a certificate but its names. Addresses change, and the greeting that follows says
/// which node has answered.
#[derive(Debug)]
struct SignedBy {
    authorities: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl SignedBy {
    fn verify(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let own = ParsedCertificate::try_from(own)?;
        verify_server_cert_signed_by_trust_anchor(
            &own,
            &self.authorities,
            intermediates,
            now,
            self.algorithms.all,
        )
    }
}

impl ServerCertVerifier for SignedBy {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(own, intermediates, now).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
