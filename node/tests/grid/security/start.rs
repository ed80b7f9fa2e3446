//! What a node refuses to start with, and the files that `tiergrid credentials` makes.

use std::os::unix::fs::PermissionsExt;

use super::*;

async fn check(secrets: &Secrets, flags: &str) -> Finished {
    let mut command = tiergrid("config check --name n --data d".split(' ').chain(flags.split(' ')));
    Process::run(command.current_dir(secrets.path(""))).await
}

#[tokio::test]
async fn an_address_beyond_loopback_needs_credentials_or_insecure() {
    let secrets = Secrets::new();
    let https = "--tls-cert node.pem --tls-key node.key";
    let mutual = "--tls-cert node.pem --tls-key node.key --tls-ca ca.pem";
    for (flags, lacking) in [
        ("--listen 0.0.0.0:1".to_owned(), Some("--tokens")),
        (format!("--listen [::]:1 --cluster-secret cluster.secret {mutual}"), Some("--tokens")),
        ("--listen 192.0.2.1:1 --insecure=false".to_owned(), Some("--tokens")),
        (format!("--peer-listen 0.0.0.0:1 --tokens tokens.toml {https}"), Some("--cluster-secret")),
        ("--listen [::1]:1 --peer-listen localhost:2".to_owned(), None),
        ("--listen 0.0.0.0:1 --tokens tokens.toml".to_owned(), None),
        ("--peer-listen 0.0.0.0:1 --cluster-secret cluster.secret".to_owned(), None),
        (format!("--peer-listen 0.0.0.0:1 {mutual}"), None),
        ("--listen 0.0.0.0:1 --peer-listen 0.0.0.0:2 --insecure".to_owned(), None),
        ("--listen 0.0.0.0:1 --set insecure=true".to_owned(), None),
    ] {
        match (check(&secrets, &flags).await, lacking) {
            (finished, Some(flag)) => finished.fails_with(&["loopback", flag, "--insecure"]),
            (finished, None) => drop(finished.ok()),
        }
    }
    let mut node = tiergrid(["node", "--name", "n", "--listen", "0.0.0.0:0", "--data"]);
    Process::run(node.arg(secrets.path("data"))).await.fails_with(&["loopback", "--tokens"]);
    assert!(!secrets.path("data").exists());
}

#[tokio::test]
async fn bad_credentials_are_named_and_never_quoted() {
    let secrets = Secrets::new();
    let foreign = Secrets::new();
    secrets.write("foreign.pem", foreign.read("ca.pem"));
    secrets.write("short", "hunter2");
    let secret = secrets.read("cluster.secret");
    let token = secrets.read("admin.token");
    let key = secrets.read("node.key");
    for (flags, named) in [
        ("--tokens absent.toml", "absent.toml"),
        ("--tokens admin.token", "line 1"),
        ("--tokens .", "regular file"),
        ("--cluster-secret short", "16"),
        ("--cluster-secret tokens.toml", "spaces"),
        (&format!("--cluster-secret={secret}"), "name a file"),
        (&format!("--cluster-secret /{secret}"), "name a file"),
        ("--tls-cert node.pem", "--tls-key"),
        ("--tls-ca ca.pem", "--tls-cert"),
        ("--tls-cert node.key --tls-key node.key", "no certificate"),
        ("--tls-cert node.pem --tls-key node.pem", "private key"),
        ("--tls-cert node.pem --tls-key ca.key", "must be the key"),
        ("--tls-cert node.pem --tls-key node.key --tls-ca foreign.pem", "signed by"),
    ] {
        let finished = check(&secrets, flags).await;
        finished.fails_with(&[named]);
        for secret in [&secret, &token, key.lines().nth(1).unwrap(), "hunter2"] {
            assert!(!finished.stderr.contains(secret), "{flags}: {}", finished.stderr);
        }
    }
}

#[tokio::test]
async fn a_set_of_credentials_is_private_and_never_overwritten() {
    let secrets = Secrets::new();
    let private = ["ca.key", "node.key", "cluster.secret", "tokens.toml", "admin.token"];
    for file in private {
        assert_eq!(secrets.path(file).metadata().unwrap().permissions().mode() & 0o077, 0, "{file}");
    }
    let before = private.map(|file| secrets.read(file));
    Process::run(tiergrid(["credentials"]).arg(secrets.path(""))).await.fails_with(&["exists", "--renew"]);
    secrets.make(&["--if-missing"]);
    assert_eq!(private.map(|file| secrets.read(file)), before);
}
