//! A relay in front of each node's peer port, which can delay the links or cut one node off.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::{Cluster, free_address};

#[derive(Clone, Default)]
struct Conditions {
    one_way_delay: Duration,
    cut_off: Option<String>,
}

/// The network between a cluster's nodes. Its relays end with the test's runtime.
pub struct PeerNetwork(watch::Sender<Conditions>);

impl PeerNetwork {
    /// Makes nodes that have not started yet reach each other only through relays.
    pub async fn between(cluster: &mut Cluster) -> Self {
        let conditions = watch::Sender::<Conditions>::default();
        let relays: Vec<SocketAddr> = cluster.iter().map(|_| free_address()).collect();
        for (node, relay) in cluster.iter_mut().zip(&relays) {
            node.flag("--peer-advertise", relay).join.clone_from(&relays);
            let listener = TcpListener::bind(relay).await.unwrap();
            let name = node.name.clone();
            let peer = node.peer;
            let conditions = conditions.subscribe();
            tokio::spawn(async move {
                loop {
                    let (caller, _) = listener.accept().await.unwrap();
                    tokio::spawn(relay_connection(caller, name.clone(), peer, conditions.clone()));
                }
            });
        }
        Self(conditions)
    }

    pub fn set_round_trip(&self, round_trip: Duration) {
        self.0.send_modify(|conditions| conditions.one_way_delay = round_trip / 2);
    }

    /// Closes every connection from or to a node, old or new, or with `None` stops doing so.
    pub fn cut_off(&self, node: Option<&str>) {
        self.0.send_modify(|conditions| conditions.cut_off = node.map(str::to_owned));
    }
}

async fn relay_connection(
    caller: TcpStream,
    callee: String,
    address: SocketAddr,
    conditions: watch::Receiver<Conditions>,
) -> std::io::Result<()> {
    let mut greeting = [0; 512];
    let length = caller.peek(&mut greeting).await?;
    let greeting = String::from_utf8_lossy(&greeting[..length]).into_owned();
    let is_cut = |conditions: &Conditions| {
        conditions
            .cut_off
            .as_ref()
            .is_some_and(|it| *it == callee || greeting.contains(&format!(r#""name":"{it}""#)))
    };
    // Opening a socket takes a round trip too.
    let delay = conditions.borrow().one_way_delay;
    tokio::time::sleep(2 * delay).await;
    let node = TcpStream::connect(address).await?;
    caller.set_nodelay(true)?;
    node.set_nodelay(true)?;
    let (from_caller, to_caller) = caller.into_split();
    let (from_node, to_node) = node.into_split();
    let mut cuts = conditions.clone();
    tokio::select! {
        biased;
        _ = cuts.wait_for(is_cut) => Ok(()),
        ended = carry(from_caller, to_node, &conditions) => ended,
        ended = carry(from_node, to_caller, &conditions) => ended,
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    conditions: &watch::Receiver<Conditions>,
) -> std::io::Result<()> {
    let (sender, mut under_way) = mpsc::channel(1024);
    let read = async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let due = Instant::now() + conditions.borrow().one_way_delay;
            if sender.send((due, buffer[..length].to_vec())).await.is_err() {
                break;
            }
        }
    };
    let write = async move {
        while let Some((due, bytes)) = under_way.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::join!(read, write).1
}
