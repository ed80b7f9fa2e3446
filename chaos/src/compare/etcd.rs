//! etcd at its default settings, driven over gRPC with nothing between the generator and HTTP/2.
//!
//! Each round first tries several layouts of connections, and measures with the one that suits etcd best.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::{BufMut, Bytes};
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use h2::client::SendRequest;
use hdrhistogram::Histogram;
use http::{Request, Uri};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::processes::{Servers, free_addresses, retry};
use crate::{Figures, Load, Options, System};

const TRIAL: Duration = Duration::from_secs(1);
const WINDOW_BYTES: u32 = 16 << 20;
/// Far above what a healthy run needs: it only ends one whose server hangs.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Etcd {
    servers: Servers,
    generator: Generator,
    for_writes: Layout,
    for_reads: Layout,
}

/// The connections that the requests are spread over.
#[derive(Clone)]
struct Layout {
    name: &'static str,
    connections: Vec<SendRequest<Bytes>>,
}

struct Generator {
    put: Uri,
    range: Uri,
    value: String,
    workers: u32,
    keys: u32,
}

impl System for Etcd {
    const NAME: &str = "etcd";

    async fn start(options: &Options, dir: &Path) -> Result<Self> {
        let (addresses, mut servers) = (free_addresses()?, Servers::default());
        let members: Vec<_> =
            addresses.iter().enumerate().map(|(node, [_, peer])| format!("e{node}=http://{peer}")).collect();
        for (node, urls) in addresses.iter().enumerate() {
            let (name, [client, peer]) =
                (format!("e{node}"), urls.map(|address| format!("http://{address}")));
            let mut command = Command::new("etcd");
            command
                .args(["--name", &name, "--initial-cluster", &members.join(","), "--data-dir"])
                .arg(dir.join(&name));
            command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
            command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
            servers.spawn(command, &dir.join(format!("{name}.log")))?;
        }
        let leader =
            retry("etcd's leader", async || find_leader(&addresses.map(|[client, _]| client)).await).await?;
        let clients = addresses.map(|[client, _]| client);
        let mut layouts = Vec::new();
        for (name, targets) in [
            ("one connection to the leader", &[leader][..]),
            ("eight connections to the leader", &[leader; 8]),
            ("one connection to each node", &clients),
        ] {
            layouts.push(Layout {
                name,
                connections: try_join_all(targets.iter().copied().map(connect)).await?,
            });
        }
        let generator = Generator {
            put: "http://etcd/etcdserverpb.KV/Put".parse()?,
            range: "http://etcd/etcdserverpb.KV/Range".parse()?,
            value: Alphanumeric.sample_string(&mut rand::rng(), options.value_size),
            workers: options.connections,
            keys: options.keys,
        };
        let keys = RefCell::new(0..options.keys);
        let preload = generator.run(&layouts[0], Load::Writes, || keys.borrow_mut().next());
        timeout(STALL_TIMEOUT, preload).await.context("etcd stalled")??;
        let for_writes = generator.best_of(&layouts, Load::Writes).await?;
        let for_reads = generator.best_of(&layouts, Load::Reads).await?;
        Ok(Self { servers, generator, for_writes, for_reads })
    }

    fn servers(&self) -> &Servers {
        &self.servers
    }

    async fn drive(&self, _: &Options, load: Load, duration: Duration) -> Result<Figures> {
        let layout = if load == Load::Writes { &self.for_writes } else { &self.for_reads };
        self.generator.run_for(layout, load, duration).await
    }
}

impl Generator {
    async fn best_of(&self, layouts: &[Layout], load: Load) -> Result<Layout> {
        let mut trials = Vec::new();
        for layout in layouts {
            trials.push((self.run_for(layout, load, TRIAL).await?.per_second, layout));
        }
        let (_, best) =
            trials.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).context("there is no layout")?;
        eprintln!("{:>10} {load:?}: best with {}", Etcd::NAME, best.name);
        Ok(best.clone())
    }

    async fn run_for(&self, layout: &Layout, load: Load, duration: Duration) -> Result<Figures> {
        let end = Instant::now() + duration;
        let run = self.run(layout, load, || (Instant::now() < end).then(|| rand::random_range(0..self.keys)));
        timeout(duration + STALL_TIMEOUT, run).await.context("etcd stalled")?
    }

    /// Makes a call for each key that `next_key` gives.
    async fn run(&self, layout: &Layout, load: Load, next_key: impl Fn() -> Option<u32>) -> Result<Figures> {
        let (micros, start) = (RefCell::new(Histogram::<u64>::new(3)?), Instant::now());
        let worker = async |number: u32| {
            let mut connection = layout.connections[number as usize % layout.connections.len()].clone();
            while let Some(key) = next_key() {
                let (key, sent) = (key.to_string(), Instant::now());
                // Both messages have the key as field 1. etcd's linearizable reads never trust a clock.
                if load == Load::Writes {
                    call(&mut connection, &self.put, message(&[&key, &self.value])).await?;
                } else {
                    let bytes = call(&mut connection, &self.range, message(&[&key])).await?;
                    ensure!(bytes > self.value.len(), "etcd did not find key {key}");
                }
                micros.borrow_mut().record(sent.elapsed().as_micros() as u64)?;
            }
            Ok(())
        };
        // Only the workers that can go on are polled.
        (0..self.workers).map(worker).collect::<FuturesUnordered<_>>().try_collect::<()>().await?;
        let micros = micros.borrow();
        let millis = |quantile| micros.value_at_quantile(quantile) as f64 / 1000.0;
        Ok(Figures {
            per_second: micros.len() as f64 / start.elapsed().as_secs_f64(),
            p50_ms: millis(0.5),
            p99_ms: millis(0.99),
        })
    }
}

async fn find_leader(clients: &[SocketAddr]) -> Result<SocketAddr> {
    let http = crate::plain::client().timeout(Duration::from_secs(2)).build()?;
    let mut leader = None;
    for client in clients {
        let status: Value = http
            .post(format!("http://{client}/v3/maintenance/status"))
            .body("{}")
            .send()
            .await?
            .json()
            .await?;
        if status["leader"].is_string() && status["leader"] == status["header"]["member_id"] {
            leader = Some(*client);
        }
    }
    leader.context("none leads")
}

async fn connect(address: SocketAddr) -> Result<SendRequest<Bytes>> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let (sender, connection) =
        h2::client::Builder::new().initial_connection_window_size(WINDOW_BYTES).handshake(socket).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// A gRPC frame with a protobuf message whose fields 1, 2 and so on are these strings.
fn message(fields: &[&str]) -> Bytes {
    const HEADER_BYTES: usize = 5;
    let mut frame =
        Vec::with_capacity(HEADER_BYTES + fields.iter().map(|field| field.len() + 6).sum::<usize>());
    frame.put_bytes(0, HEADER_BYTES);
    for (number, field) in (1_u8..).zip(fields) {
        frame.put_u8(number << 3 | 2);
        let mut length = field.len();
        while length >= 0x80 {
            frame.put_u8(length as u8 | 0x80);
            length >>= 7;
        }
        frame.put_u8(length as u8);
        frame.put_slice(field.as_bytes());
    }
    let length = (frame.len() - HEADER_BYTES) as u32;
    frame[1..HEADER_BYTES].copy_from_slice(&length.to_be_bytes());
    frame.into()
}

/// Gives the length of the reply.
async fn call(connection: &mut SendRequest<Bytes>, method: &Uri, message: Bytes) -> Result<usize> {
    let request =
        Request::post(method.clone()).header("content-type", "application/grpc").header("te", "trailers");
    std::future::poll_fn(|context| connection.poll_ready(context)).await?;
    let (response, mut stream) = connection.send_request(request.body(())?, false)?;
    stream.send_data(message, true)?;
    let ((head, mut body), mut bytes) = (response.await?.into_parts(), 0);
    while let Some(chunk) = body.data().await.transpose()? {
        bytes += chunk.len();
        body.flow_control().release_capacity(chunk.len())?;
    }
    let trailers = body.trailers().await?.unwrap_or(head.headers);
    if trailers.get("grpc-status").is_none_or(|status| status != "0") {
        bail!("etcd refused a call: {trailers:?}");
    }
    Ok(bytes)
}
