//! `tiergrid credentials`: an authority, one certificate for all nodes, a cluster secret and a first token.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa};
use rcgen::{Issuer, KeyPair, KeyUsagePurpose};
use rustls::pki_types::ServerName;
use time::{Duration, OffsetDateTime};

use super::exit::Exit;
use super::terminal::say;
use tiergrid_server::security::{certificate_hosts, read_text};

pub const CA: &str = "ca.pem";
const CA_KEY: &str = "ca.key";
const NODE: &str = "node.pem";
const NODE_KEY: &str = "node.key";
const CLUSTER_SECRET: &str = "cluster.secret";
const TOKENS: &str = "tokens.toml";
pub const ADMIN_TOKEN: &str = "admin.token";

/// The flags that give a node its files.
pub const NODE_FLAGS: [(&str, &str); 5] = [
    ("--tokens", TOKENS),
    ("--cluster-secret", CLUSTER_SECRET),
    ("--tls-cert", NODE),
    ("--tls-key", NODE_KEY),
    ("--tls-ca", CA),
];

const CA_LIFE: Duration = Duration::days(3650);
/// The most that Apple's systems accept.
const NODE_LIFE: Duration = Duration::days(825);
const LOCAL_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the files
    dir: PathBuf,
    /// The names and IP addresses at which clients reach the nodes, besides localhost; `*.grid.internal` will do
    #[arg(long = "host", value_name = "NAME", num_args = 1.., value_delimiter = ',', value_parser = host)]
    hosts: Vec<String>,
    /// Do nothing if the nodes' files are there already
    #[arg(long)]
    if_missing: bool,
    /// Only replace node.pem and node.key, with the authority that is there; without --host it keeps their names
    #[arg(long, conflicts_with = "if_missing")]
    renew: bool,
}

fn host(text: &str) -> Result<String, &'static str> {
    let valid = ServerName::try_from(text.strip_prefix("*.").unwrap_or(text)).is_ok();
    valid.then(|| text.to_owned()).ok_or("write a DNS name or an IP address, without a scheme or a port")
}

impl Args {
    pub fn run(self) -> Result<()> {
        let dir = self.dir.display();
        if self.renew {
            let key = read_text(&self.dir.join(CA_KEY)).and_then(|pem| Ok(KeyPair::from_pem(&pem)?));
            let key = key.with_context(|| format!("cannot use {dir}/{CA_KEY}"))?;
            let hosts = match self.hosts.is_empty() {
                true => certificate_hosts(&self.dir.join(NODE)).with_context(|| {
                    format!("cannot keep the names in {dir}/{NODE}, so give them all with --host")
                })?,
                false => self.hosts,
            };
            let names = write_node(&self.dir, &hosts, key)?.join(", ");
            return say(format!(
                "Wrote {NODE} and {NODE_KEY} to {dir}, for {names}. Nodes take them up without a restart."
            ));
        }
        if self.if_missing && exist(&self.dir) {
            return say(format!("{dir} has its credentials already."));
        }
        create(&self.dir, &self.hosts)?;
        let flags: String = NODE_FLAGS.map(|(flag, file)| format!(" {flag} {dir}/{file}")).concat();
        say(format!(
            "Wrote the credentials to {dir}. Keep {CA_KEY} off the nodes: it is only needed for --renew."
        ))?;
        say(format!("Start each node with:{flags}"))?;
        say(format!("Give other commands: --token-file {dir}/{ADMIN_TOKEN} --tls-ca {dir}/{CA}"))
    }
}

pub fn exist(dir: &Path) -> bool {
    NODE_FLAGS.iter().all(|(_, file)| dir.join(file).exists())
}

pub fn create(dir: &Path, hosts: &[String]) -> Result<()> {
    let mut all = NODE_FLAGS.iter().map(|(_, file)| *file).chain([CA_KEY, ADMIN_TOKEN]);
    if let Some(file) = all.find(|file| dir.join(file).symlink_metadata().is_ok()) {
        return Err(Exit::Conflict.because(format!(
            "{} exists, and is not replaced: name an empty directory, or give --renew for a new certificate",
            dir.join(file).display()
        )));
    }
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let key = KeyPair::generate()?;
    write(dir, CA_KEY, &key.serialize_pem())?;
    write(dir, CA, &authority().self_signed(&key)?.pem())?;
    write_node(dir, hosts, key)?;
    write(dir, CLUSTER_SECRET, &format!("{}\n", secret()))?;
    // The prefix keeps the token from being parsed as a flag, and lets a search find one that has leaked.
    let token = format!("tg_{}", secret());
    write(dir, ADMIN_TOKEN, &format!("{token}\n"))?;
    let note = "# `role` is read, write or admin. `spaces = [\"shop\"]` limits a token to those.";
    write(
        dir,
        TOKENS,
        &format!("{note}\n[[token]]\nname = \"admin\"\nsecret = \"{token}\"\nrole = \"admin\"\n"),
    )
}

fn secret() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>())
}

fn describe(mut params: CertificateParams, name: &str, life: Duration) -> CertificateParams {
    params.distinguished_name.push(DnType::CommonName, name);
    // Other machines' clocks may be behind.
    params.not_before = OffsetDateTime::now_utc() - Duration::days(1);
    params.not_after = params.not_before + life;
    params
}

fn authority() -> CertificateParams {
    let mut params = describe(CertificateParams::default(), "Tiergrid cluster authority", CA_LIFE);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

/// Writes the nodes' certificate and key. Returns the names that the certificate is valid for.
fn write_node(dir: &Path, hosts: &[String], authority_key: KeyPair) -> Result<Vec<String>> {
    let mut names: Vec<String> = hosts.iter().cloned().chain(LOCAL_NAMES.map(String::from)).collect();
    names.sort();
    names.dedup();
    let mut params = describe(CertificateParams::new(names.clone())?, "Tiergrid node", NODE_LIFE);
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    params.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate()?;
    let certificate = params.signed_by(&key, &Issuer::new(authority(), authority_key))?;
    write(dir, NODE_KEY, &key.serialize_pem())?;
    write(dir, NODE, &certificate.pem())?;
    Ok(names)
}

/// Writes a file atomically. Except for certificates, only its owner can ever read it.
fn write(dir: &Path, name: &str, text: &str) -> Result<()> {
    let put = || {
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        file.write_all(text.as_bytes())?;
        if [CA, NODE].contains(&name) {
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
        }
        file.persist(dir.join(name))?.sync_all()
    };
    put().with_context(|| format!("cannot write {}", dir.join(name).display()))
}
