//! The client crate and the command line with tokens and TLS.

use std::sync::Arc;

use parking_lot::Mutex;
use tiergrid_client::{Client, ClientBuilder};
use tokio::net::TcpListener;

use super::*;

fn builder(secrets: &Secrets, token: &str) -> ClientBuilder {
    Client::builder().token(token).tls_ca(secrets.read("ca.pem"))
}

#[tokio::test]
async fn a_token_for_one_space_is_all_that_an_application_needs() {
    let secrets = Secrets::new();
    let token = secrets.add_token("app", "write", &["s"]);
    let cluster = secured(&secrets, 3).await;
    let client = builder(&secrets, &token).connect([cluster[0].address().to_string()]).await.unwrap();
    assert!(!format!("{client:?} {:?}", builder(&secrets, &token)).contains(&token));

    let space = client.space("s");
    assert!(!space.create().await.unwrap());
    assert_eq!(space.partitions().await.unwrap().len(), 2);
    let entries = space.of::<Value>("t");
    entries.declare().id("id").await.unwrap();
    entries.put(1, &json!({"id": 1})).await.unwrap();
    let elsewhere = client.at_node("n3").await.unwrap();
    assert!(elsewhere.space("s").of::<Value>("t").get(1).await.unwrap().is_some());
    let refused = client.space("other").create().await.unwrap_err();
    assert!(refused.code() == Some(ErrorCode::Forbidden) && refused.is_not_applied());

    let failure =
        async |builder: ClientBuilder, url: &str| builder.connect([url]).await.unwrap_err().to_string();
    let url = cluster[0].url();
    let plain = cluster[0].url().replace("https", "http");
    for proxied in [format!("http://ann:hunter2@{}", free_address()), "ftp://ann:hunter2@grid".to_owned()] {
        assert!(!failure(Client::builder(), &proxied).await.contains("hunter2"));
    }
    assert!(failure(builder(&secrets, "wrong"), url).await.contains("not known"));
    assert!(failure(builder(&Secrets::new(), &token), url).await.contains("ca.pem"));
    assert!(failure(Client::builder(), &plain).await.contains("https://"));
    assert!(failure(builder(&secrets, &token), &format!("{url},{plain}")).await.contains("one scheme"));
}

/// Answers as a node of another cluster, and keeps what it was sent.
async fn other_cluster() -> (String, Arc<Mutex<String>>) {
    let listener = TcpListener::bind(free_address()).await.unwrap();
    let heard = Arc::<Mutex<String>>::default();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let record = heard.clone();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            let mut request = [0; 4096];
            let length = socket.read(&mut request).await.unwrap_or_default();
            record.lock().push_str(&String::from_utf8_lossy(&request[..length]));
            let _ = socket.write_all(b"HTTP/1.0 200 OK\r\ntiergrid-cluster: another\r\n\r\n").await;
        }
    });
    (url, heard)
}

#[tokio::test]
async fn the_token_goes_neither_to_another_cluster_nor_out_of_tls() {
    let secrets = Secrets::new();
    let token = secrets.read("admin.token");
    for tls in [false, true] {
        let (astray, heard) = other_cluster().await;
        let mut cluster = Cluster::builder().flag("--advertise", astray).prepare(1).await;
        cluster[0].use_tokens(&secrets);
        if tls {
            cluster[0].use_tls(&secrets);
        }
        let cluster = started(cluster).await;
        let client = builder(&secrets, &token).connect([cluster[0].url()]).await.unwrap();
        client.space("s").of::<Value>("t").put(1, &json!({})).await.unwrap();
        assert_eq!(client.at_node("n1").await.unwrap_err().code(), Some(ErrorCode::Unavailable));
        let heard = heard.lock();
        assert!(!heard.contains(&token) && heard.is_empty() == tls, "{heard}");
    }
}

#[tokio::test]
async fn the_commands_take_a_token_and_an_authority() {
    let secrets = Secrets::new();
    let admin = secrets.read("admin.token");
    let reader = secrets.add_token("viewer", "read", &[]);
    let cluster = secured(&secrets, 1).await;
    secrets.write("rows.csv", "id,n\n1,5\n");
    let run = async |token: &str, line: &str| {
        let mut command = tiergrid(line.split(' '));
        command
            .env("TIERGRID_URL", cluster[0].url())
            .env("TIERGRID_TLS_CA", "ca.pem")
            .env("TIERGRID_TOKEN", token);
        Process::run(command.current_dir(secrets.path(""))).await
    };
    run("", "ready").await.ok();
    run("", "status").await.fails_with(&["--token-file"]);
    assert_eq!(run(&reader, "import s t rows.csv --id id").await.status.code(), Some(9));
    run(&reader, "import s t rows.csv --id id --token-file admin.token").await.ok();
    assert!(run("", &format!("get s t 1 --token {reader}")).await.ok().contains('5'));
    assert!(run(&reader, "metrics --node n1").await.ok().contains("tiergrid_"));
    run(&admin, "bench --space s --keys 20 --connections 2 --warmup 0s --duration 300ms").await.ok();
    assert!(!run(&admin, "status --help").await.ok().contains(&admin));
    let gone = run("", &format!("ready --url {}", free_address())).await;
    assert_eq!(gone.status.code(), Some(5), "{gone:?}");
}
