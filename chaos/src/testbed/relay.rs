//! A TCP proxy in front of a node's peer port, in its container, which slows the link on demand.
//!
//! The kernel's own `netem` would do, but not every kernel has it.

use std::io;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::PEER_PORT;
use super::controls::{Control, Controls};

/// Where the node itself listens when it is behind the relay.
pub const UPSTREAM_PORT: u16 = PEER_PORT + 1;
const CHUNK_BYTES: usize = 16 << 10;
const CHUNKS_IN_FLIGHT: usize = 256;

struct Link {
    controls: Controls,
    /// When the bandwidth, which all connections share, is next free.
    free_at: Mutex<Instant>,
}

pub async fn run() -> io::Result<()> {
    let link =
        Arc::new(Link { controls: Controls::open(Path::new("/host"))?, free_at: Mutex::new(Instant::now()) });
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, PEER_PORT)).await?;
    loop {
        let link = link.clone();
        let (peer, _) = listener.accept().await?;
        // An error closes both sides, which is all that there is to do about it.
        tokio::spawn(async move { link.connect(peer).await });
    }
}

impl Link {
    async fn connect(&self, mut peer: TcpStream) -> io::Result<()> {
        let mut node = TcpStream::connect((Ipv4Addr::LOCALHOST, UPSTREAM_PORT)).await?;
        peer.set_nodelay(true)?;
        node.set_nodelay(true)?;
        let (from_peer, to_peer) = peer.split();
        let (from_node, to_node) = node.split();
        tokio::try_join!(self.carry(from_peer, to_node), self.carry(from_node, to_peer)).map(drop)
    }

    async fn carry(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let (sender, mut receiver) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let take_in = async move {
            loop {
                let mut chunk = Vec::with_capacity(CHUNK_BYTES);
                if from.read_buf(&mut chunk).await? == 0 {
                    return Ok(());
                }
                let due = self.admit(chunk.len()).await?;
                sender.send((due, chunk)).await.map_err(io::Error::other)?;
            }
        };
        let pass_on = async {
            while let Some((due, chunk)) = receiver.recv().await {
                if let Some(due) = due {
                    sleep_until(due).await;
                }
                to.write_all(&chunk).await?;
            }
            to.shutdown().await
        };
        tokio::try_join!(take_in, pass_on).map(drop)
    }

    /// Waits for the chunk's turn on the link, and says when it arrives, if that is not at once.
    async fn admit(&self, bytes: usize) -> io::Result<Option<Instant>> {
        let bandwidth = self.controls.get(Control::Bandwidth)?;
        if bandwidth > 0 {
            let sent_at = {
                let mut free_at = self.free_at.lock();
                *free_at =
                    Instant::now().max(*free_at) + Duration::from_secs_f64(bytes as f64 / bandwidth as f64);
                *free_at
            };
            sleep_until(sent_at).await;
        }
        let delay = self.controls.get(Control::Delay)?.unsigned_abs();
        if delay == 0 {
            return Ok(None);
        }
        self.controls.set(Control::Hits, self.controls.get(Control::Hits)? + 1)?;
        Ok(Some(Instant::now() + Duration::from_millis(rand::random_range(delay..=delay + delay / 2))))
    }
}
