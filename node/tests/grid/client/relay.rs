//! A TCP relay in front of nodes, which records requests and can lose replies. Connections go to the nodes in turn,
//! as at a load balancer.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[derive(Default)]
struct State {
    /// Such as `PUT /v1/spaces/s`.
    requests: Vec<String>,
    replies_to_lose: usize,
    cut: tokio::sync::watch::Sender<bool>,
}

pub struct Relay {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Relay {
    pub async fn to(nodes: Vec<SocketAddr>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = relay.state.clone();
        tokio::spawn(async move {
            for node in nodes.into_iter().cycle() {
                tokio::spawn(carry(listener.accept().await.unwrap().0, node, state.clone()));
            }
        });
        relay
    }

    /// The requests since the last call that have `part` in their method or path.
    pub fn take_requests(&self, part: &str) -> Vec<String> {
        self.state.lock().requests.drain(..).filter(|request| request.contains(part)).collect()
    }

    /// Lets the next writes through, and breaks their connections when the replies come.
    pub fn lose_replies(&self, count: usize) {
        self.state.lock().replies_to_lose = count;
    }

    /// While it is cut, it closes every connection, old or new.
    pub fn set_cut(&self, cut: bool) {
        self.state.lock().cut.send_replace(cut);
    }
}

async fn carry(mut client: TcpStream, node: SocketAddr, state: Arc<Mutex<State>>) -> std::io::Result<()> {
    let mut node = TcpStream::connect(node).await?;
    client.set_nodelay(true)?;
    node.set_nodelay(true)?;
    let mut cut = state.lock().cut.subscribe();
    let mut up = vec![0; 1 << 16];
    let mut down = vec![0; 1 << 16];
    let mut writing = false;
    loop {
        tokio::select! {
            biased;
            () = async { drop(cut.wait_for(|cut| *cut).await) } => return Ok(()),
            read = client.read(&mut up) => {
                let bytes = &up[..read?];
                if bytes.is_empty() {
                    return Ok(());
                }
                let text = String::from_utf8_lossy(bytes);
                if let Some((request, _)) = text.split_once(" HTTP/1.1\r\n") {
                    writing = text.contains("idempotency-key");
                    state.lock().requests.push(request.to_owned());
                }
                node.write_all(bytes).await?;
            }
            read = node.read(&mut down) => {
                let bytes = &down[..read?];
                let lose = || {
                    let left = &mut state.lock().replies_to_lose;
                    left.checked_sub(1).map(|fewer| *left = fewer).is_some()
                };
                if bytes.is_empty() || (writing && lose()) {
                    return Ok(());
                }
                client.write_all(bytes).await?;
            }
        }
    }
}
