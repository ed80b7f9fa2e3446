//! Certificates run out, and are renewed.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose as Usage, Issuer, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};

use super::*;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// Replaces the nodes' certificate with one that has so long to live, and gives its end in Unix time.
fn issue(secrets: &Secrets, life: Duration) -> u64 {
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "Tiergrid cluster authority");
    let issuer = Issuer::new(authority, KeyPair::from_pem(&secrets.read("ca.key")).unwrap());
    let key = KeyPair::generate().unwrap();
    let end = SystemTime::now() + life;
    let mut params = CertificateParams::new([free_address().ip().to_string()]).unwrap();
    params.not_after = end.into();
    params.extended_key_usages = vec![Usage::ServerAuth, Usage::ClientAuth];
    secrets.write("node.key", key.serialize_pem());
    secrets.write("node.pem", params.signed_by(&key, &issuer).unwrap().pem());
    end.duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// A client whose clock stands still, so that it can ask after the expiry, as a kubelet does.
struct Prober {
    client: reqwest::Client,
    token: String,
}

#[derive(Debug)]
struct StoppedClock(UnixTime);

impl rustls::time_provider::TimeProvider for StoppedClock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(self.0)
    }
}

impl Prober {
    fn new(secrets: &Secrets) -> Self {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(secrets.read("ca.pem").as_bytes()).unwrap()).unwrap();
        let provider = tiergrid_cluster::replication::crypto_provider();
        let clock = StoppedClock(UnixTime::now());
        let tls = rustls::ClientConfig::builder_with_details(provider, Arc::new(clock));
        let tls = tls.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let client = Http::builder(None).tls_backend_preconfigured(tls.with_no_client_auth());
        Self { client: client.build().unwrap(), token: secrets.read("admin.token") }
    }

    async fn get(&self, node: &Node, path: &str) -> (u16, String) {
        let reply =
            self.client.get(format!("{}{path}", node.url())).bearer_auth(&self.token).send().await.unwrap();
        (reply.status().as_u16(), reply.text().await.unwrap())
    }

    async fn expiry(&self, node: &Node, certificate: &str) -> u64 {
        let series = format!("tiergrid_certificate_expiry_timestamp_seconds{{certificate={certificate:?}}} ");
        let (_, text) = self.get(node, "/metrics").await;
        text.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
    }

    /// Whether every node has taken up the certificate that ends then. Gives up once it has ended.
    async fn sees_in_force(&self, cluster: &Cluster, end: u64) -> bool {
        eventually("the certificate is in force, or has ended", async || {
            let mut in_force = true;
            for node in cluster.iter() {
                in_force &= self.expiry(node, "node").await == end;
            }
            (in_force || UnixTime::now().as_secs() > end).then_some(in_force).ok_or(end)
        })
        .await
    }
}

async fn status(secrets: &Secrets, node: &Node) -> Finished {
    let mut command =
        tiergrid(["status", "--url", node.url(), "--tls-ca", "ca.pem", "--token-file", "admin.token"]);
    Process::run(command.current_dir(secrets.path(""))).await
}

#[tokio::test]
async fn an_expiry_is_announced_then_fails_the_probes_and_a_renewal_mends_it_without_a_restart() {
    let secrets = Secrets::new();
    let mut cluster = secured(&secrets, 3).await;
    let prober = Prober::new(&secrets);
    let own = prober.expiry(&cluster[0], "node").await;
    let authority = prober.expiry(&cluster[0], "authority").await;
    assert!(UnixTime::now().as_secs() + 800 * DAY.as_secs() < own && own < authority);
    assert!(!status(&secrets, &cluster[0]).await.stdout.contains("certificate"));

    assert!(prober.sees_in_force(&cluster, issue(&secrets, 29 * DAY)).await);
    wait_for_log(&cluster[0], "the certificate of n1 expires at").await;
    wait_until("status warns, and calls the cluster healthy", async || {
        let shown = status(&secrets, &cluster[0]).await.stdout;
        shown.contains("the certificate of n2 expires at") && shown.contains("the cluster is healthy")
    })
    .await;
    assert_eq!(prober.get(&cluster[0], "/trafficz").await.0, 200);

    // A node takes up no certificate that has expired already, so a busy machine needs one that lasts longer.
    let mut life = Duration::from_secs(4);
    while !prober.sees_in_force(&cluster, issue(&secrets, life)).await {
        life *= 2;
    }
    wait_for_log(&cluster[0], "the certificate of n1 expired at").await;
    for probe in ["/readyz", "/trafficz"] {
        let (code, reason) = prober.get(&cluster[0], probe).await;
        assert!(code == 503 && reason.contains("expired at") && reason.contains("--renew"), "{reason}");
    }
    assert_eq!(prober.get(&cluster[0], "/healthz").await.0, 200);
    let health: Value = serde_json::from_str(&prober.get(&cluster[0], "/v1/cluster/health").await.1).unwrap();
    assert!(
        health["health"] != "healthy" && health["findings"].to_string().contains("expired at"),
        "{health}"
    );
    status(&secrets, &cluster[0]).await.fails_with(&["expired"]);

    Process::run(tiergrid(["credentials", "--renew"]).arg(secrets.path(""))).await.ok();
    for node in cluster.iter_mut() {
        node.wait_ready().await;
    }
    wait_until("all is well", async || {
        let shown = status(&secrets, &cluster[0]).await.stdout;
        shown.contains("the cluster is healthy") && !shown.contains("certificate")
    })
    .await;
    // Only new connections show the new certificate to a peer.
    cluster[2].kill();
    cluster[2].start().await;
    cluster[2].put(format!("{T}/entries/1?timeout=50s"), "{}").await.expect(201);
}

#[tokio::test]
async fn a_renewal_keeps_the_names_unless_it_is_given_others() {
    let secrets = Secrets::new();
    let renew = async |flags: &[&str]| {
        Process::run(tiergrid(["credentials", "--renew"]).arg(secrets.path("")).args(flags)).await
    };
    let named = renew(&["--host", "*.grid.test", "10.1.2.3", "fd00::7"]).await.ok();
    assert!(named.contains("for *.grid.test, 10.1.2.3, 127.0.0.1, ::1, fd00::7, localhost."), "{named}");
    let before = secrets.read("node.pem");
    assert_eq!(renew(&[]).await.ok(), named);
    assert_ne!(secrets.read("node.pem"), before);

    let key = secrets.read("node.key");
    secrets.write("node.pem", "lost");
    renew(&[]).await.fails_with(&["node.pem", "--host"]);
    assert_eq!(secrets.read("node.key"), key);
}
