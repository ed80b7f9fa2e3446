//! Reads a certificate's fields. Nothing is verified here.

use std::net::IpAddr;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::Decode;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{AuthorityKeyIdentifier, SubjectAltName, SubjectKeyIdentifier};

pub(super) struct Certificate(CertificateInner<Raw>);

impl Certificate {
    pub fn parse(der: &CertificateDer<'_>) -> Result<Self> {
        Ok(Self(CertificateInner::from_der(der)?))
    }

    pub fn expires(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.0.tbs_certificate().validity().not_after.to_unix_duration()
    }

    /// An authority and its successor often have one name, so their keys' ids are compared too, where both are given.
    pub fn names_as_issuer(&self, issuer: &Self) -> bool {
        let own = self.0.tbs_certificate();
        let theirs = issuer.0.tbs_certificate();
        let wanted = own.get_extension::<AuthorityKeyIdentifier>().ok().flatten();
        let key = theirs.get_extension::<SubjectKeyIdentifier>().ok().flatten();
        let ids = wanted.and_then(|(_, wanted)| wanted.key_identifier).zip(key);
        own.issuer() == theirs.subject() && ids.is_none_or(|(wanted, (_, key))| wanted == key.0)
    }
}

/// The DNS names and IP addresses that the first certificate in a PEM file is for.
pub fn certificate_hosts(path: &Path) -> Result<Vec<String>> {
    let der =
        CertificateDer::from_pem_slice(&super::read(path)?).ok().context("it holds no certificate in PEM")?;
    let names = Certificate::parse(&der)?.0.tbs_certificate().get_extension::<SubjectAltName>()?;
    let host = |name| match name {
        GeneralName::DnsName(name) => Some(name.to_string()),
        GeneralName::IpAddress(octets) => {
            let v4 = <[u8; 4]>::try_from(octets.as_bytes()).map(IpAddr::from);
            let address = v4.or_else(|_| <[u8; 16]>::try_from(octets.as_bytes()).map(IpAddr::from));
            address.ok().map(|address| address.to_string())
        }
        _ => None,
    };
    Ok(names.into_iter().flat_map(|(_, names)| names.0).filter_map(host).collect())
}
