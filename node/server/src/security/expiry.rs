//! Tracks when the loaded certificates expire, and reports that as health findings.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use rustls::pki_types::CertificateDer;
use tiergrid_api::{Cause, Finding, NodeName, Severity, Timestamp};
use tracing::warn;

use super::x509::Certificate;

const WARNING_AHEAD: Duration = Duration::from_secs(30 * 24 * 3600);

/// A certificate's position in the node's chain of trust.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CertificateKind {
    /// The first certificate in `--tls-cert`.
    Node,
    /// The intermediate certificate in `--tls-cert` that expires first.
    Chain,
    /// The authority in `--tls-ca` that signed the chain.
    Authority,
}

impl CertificateKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Chain => "chain",
            Self::Authority => "authority",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    pub kind: CertificateKind,
    pub at: SystemTime,
}

impl Expiry {
    /// A certificate that cannot be parsed is logged and skipped, so that this refuses none that TLS accepts.
    pub(super) fn of(chain: &[CertificateDer<'_>], authorities: &[CertificateDer<'_>]) -> Vec<Self> {
        let parse = |der| {
            Certificate::parse(der)
                .inspect_err(|error| warn!(%error, "a certificate's expiry cannot be read"))
                .ok()
        };
        let chain: Vec<_> = chain.iter().map(parse).collect();
        let own = chain.iter().take(1).flatten().map(Certificate::expires).next();
        let between = chain.iter().skip(1).flatten().map(Certificate::expires).min();
        // While an authority is being replaced, the file also has one that this node does not depend on.
        let is_used =
            |authority: &Certificate| chain.iter().flatten().any(|it| it.names_as_issuer(authority));
        let authority = authorities.iter().filter_map(parse).filter(is_used).map(|it| it.expires()).max();
        let all = [
            (CertificateKind::Node, own),
            (CertificateKind::Chain, between),
            (CertificateKind::Authority, authority),
        ];
        all.into_iter().filter_map(|(kind, at)| Some(Self { kind, at: at? })).collect()
    }

    /// A certificate is still good throughout the second that it names.
    fn has_passed(self, now: SystemTime) -> bool {
        now >= self.at + Duration::from_secs(1)
    }

    fn severity(self, now: SystemTime) -> Option<Severity> {
        match self.has_passed(now) {
            true => Some(Severity::Degraded),
            false => (now + WARNING_AHEAD >= self.at).then_some(Severity::Warning),
        }
    }

    fn describe(self, node: &NodeName, now: SystemTime) -> String {
        let (subject, remedy) = match self.kind {
            CertificateKind::Node => {
                ("the certificate", "renew --tls-cert, as `tiergrid credentials --renew` does")
            }
            CertificateKind::Chain => ("an intermediate certificate", "put a newer chain into --tls-cert"),
            CertificateKind::Authority => {
                ("the certificate authority", "add a new one to --tls-ca, then change --tls-cert")
            }
        };
        let verb = if self.has_passed(now) { "expired" } else { "expires" };
        format!("{subject} of {node} {verb} at {}: {remedy}", Timestamp(self.at))
    }
}

/// The expiries of the certificates that are in force. It follows their reloads.
#[derive(Clone, Default)]
pub struct Expiries(Arc<RwLock<Vec<Expiry>>>);

impl Expiries {
    pub(super) fn set(&self, expiries: Vec<Expiry>) {
        *self.0.write() = expiries;
    }

    pub fn all(&self) -> Vec<Expiry> {
        self.0.read().clone()
    }

    /// At most one of each severity, which is how findings are told apart.
    pub fn findings(&self, node: &NodeName, now: SystemTime) -> Vec<Finding> {
        let all = self.0.read();
        let finding = |severity| {
            let due = all.iter().filter(|expiry| expiry.severity(now) == Some(severity));
            let details: Vec<_> = due.map(|expiry| expiry.describe(node, now)).collect();
            (!details.is_empty())
                .then(|| Finding::new(severity, Cause::Certificate, details.join("; ")).on(node))
        };
        [Severity::Degraded, Severity::Warning].into_iter().filter_map(finding).collect()
    }

    /// Fails once the node's own certificate has expired, since neither a client nor a peer can then connect to it.
    pub fn check_own(&self, node: &NodeName, now: SystemTime) -> Result<(), String> {
        let expired =
            self.0.read().iter().copied().find(|it| it.kind == CertificateKind::Node && it.has_passed(now));
        expired.map_or(Ok(()), |expiry| Err(expiry.describe(node, now)))
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};

    use super::*;

    fn day(number: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs((20_000 + number) * 24 * 3600)
    }

    /// All have the same name.
    fn issue(
        until: u64,
        by: Option<&Issuer<'_, KeyPair>>,
    ) -> (CertificateDer<'static>, Issuer<'static, KeyPair>) {
        let mut params = CertificateParams::default();
        let key = KeyPair::generate().unwrap();
        params.not_after = day(until).into();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.use_authority_key_identifier_extension = true;
        let certificate =
            by.map_or_else(|| params.self_signed(&key), |issuer| params.signed_by(&key, issuer));
        (certificate.unwrap().der().clone(), Issuer::new(params, key))
    }

    #[test]
    fn each_link_is_warned_of_thirty_days_ahead_and_an_unused_authority_is_not() {
        let (retired, _) = issue(1, None);
        let (root, by_root) = issue(300, None);
        let (successor, _) = issue(900, None);
        let (middle, by_middle) = issue(100, Some(&by_root));
        let expiries = Expiries::default();
        let node = "n1".parse().unwrap();
        expiries.set(Expiry::of(&[issue(200, Some(&by_middle)).0, middle], &[retired, root, successor]));
        let expected =
            [(CertificateKind::Node, 200), (CertificateKind::Chain, 100), (CertificateKind::Authority, 300)];
        assert_eq!(expiries.all(), expected.map(|(kind, until)| Expiry { kind, at: day(until) }));

        let state = |today| {
            let severities = expiries.findings(&node, day(today)).into_iter().map(|finding| finding.severity);
            (severities.collect::<Vec<_>>(), expiries.check_own(&node, day(today)).is_ok())
        };
        assert_eq!(state(69), (vec![], true));
        assert_eq!(state(70), (vec![Severity::Warning], true));
        assert_eq!(state(101), (vec![Severity::Degraded], true));
        assert_eq!(state(201), (vec![Severity::Degraded], false));
        assert!(
            expiries.findings(&node, day(280))[1]
                .detail
                .starts_with("the certificate authority of n1 expires")
        );
    }
}
