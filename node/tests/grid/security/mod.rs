//! Authentication, authorisation, TLS, and limits on misbehaving clients.

mod clients;
mod expiry;
mod logs;
mod peers;
mod reload;
mod roles;
mod start;
mod unruly;

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::harness::*;

const T: &str = "/v1/spaces/s/types/t";

/// Nodes with tokens, a cluster secret and TLS, and the space `s`. Their handles show the admin's token.
async fn secured(secrets: &Secrets, nodes: usize) -> Cluster {
    let mut cluster = Cluster::builder().prepare(nodes).await;
    for node in cluster.iter_mut() {
        node.use_tokens(secrets).use_cluster_secret(secrets).use_tls(secrets);
    }
    started(cluster).await
}

async fn started(mut cluster: Cluster) -> Cluster {
    cluster.start_all().await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    cluster
}

async fn wait_for_log(node: &Node, words: &str) {
    wait_until(&format!("{} has logged {words:?}", node.name), async || node.log().contains(words)).await;
}

async fn send(address: SocketAddr, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    // The node may close the connection before all is sent.
    let _ = socket.write_all(bytes.as_ref()).await;
    socket
}

/// What the node says until it closes the connection.
async fn read_until_closed(mut socket: impl AsyncReadExt + Unpin) -> String {
    let mut words = Vec::new();
    let _ =
        timeout(TIMEOUT, socket.read_to_end(&mut words)).await.expect("the node keeps the connection open");
    String::from_utf8_lossy(&words).into_owned()
}
