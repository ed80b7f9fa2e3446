//! etcd at its default settings, driven by gRPC calls that are encoded by hand, to keep the generator cheap.
//!
//! It first tries several layouts of connections, and measures with the one that suits etcd best.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::{BufMut, Bytes};
use futures_util::future::try_join_all;
use h2::client::SendRequest;
use http::{Request, Uri};
use serde_json::Value;
use tempfile::TempDir;
use tiergrid_bench::tally::Figures;
use tiergrid_bench::workload::{Generator, Id, Mix, RequestKind, holds_documents};
use tokio::net::TcpStream;

use super::System;
use crate::load::{self, fresh_workload};
use crate::options::Options;
use crate::processes::{Process, Server, free_addresses, retry};

const TRIAL: Duration = Duration::from_millis(700);
const WINDOW_BYTES: u32 = 16 << 20;
/// The most operations that etcd takes in one transaction.
const PRELOAD_BATCH: usize = 128;

/// The connections that the requests are spread over.
type Layout = Vec<SendRequest<Bytes>>;

pub struct Etcd {
    servers: Vec<Server>,
    to_leader: Layout,
    for_writes: Layout,
    for_reads: Layout,
    _dir: TempDir,
}

impl Etcd {
    pub async fn start(options: &Options) -> Result<Self> {
        let dir = options.scratch()?;
        let addresses = free_addresses(3)?;
        let mut servers = Vec::new();
        let members: Vec<_> =
            addresses.iter().enumerate().map(|(node, at)| format!("e{node}=http://{}", at.peer)).collect();
        for (node, at) in addresses.iter().enumerate() {
            let name = format!("e{node}");
            let [client, peer] = [at.client, at.peer].map(|address| format!("http://{address}"));
            let mut command = Command::new("etcd");
            command
                .args(["--name", &name, "--initial-cluster", &members.join(","), "--data-dir"])
                .arg(dir.path().join(&name));
            command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
            command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
            servers.push(Server::spawn(command, &dir.path().join(format!("{name}.log")))?);
        }
        let clients: Vec<_> = addresses.iter().map(|at| at.client).collect();
        let leader = retry("etcd's leader", async || find_leader(&clients).await).await?;
        let mut layouts = Vec::new();
        for targets in [&[leader][..], &[leader; 8], &clients] {
            layouts.push(try_join_all(targets.iter().copied().map(connect)).await?);
        }
        preload(&mut layouts[0][0], options.writes()).await?;
        let for_writes = best_of(&layouts, options.writes()).await?;
        let for_reads = best_of(&layouts, options.reads()).await?;
        Ok(Self { servers, to_leader: layouts.swap_remove(0), for_writes, for_reads, _dir: dir })
    }
}

impl System for Etcd {
    fn processes(&self) -> Vec<Process> {
        self.servers.iter().map(Server::process).collect()
    }

    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures> {
        let layout = match mix {
            Mix { connections: 1, .. } => &self.to_leader,
            Mix { read_percent: 0, .. } => &self.for_writes,
            _ => &self.for_reads,
        };
        run(layout, mix, duration).await
    }
}

async fn preload(connection: &mut SendRequest<Bytes>, mix: Mix) -> Result<()> {
    let workload = fresh_workload(mix);
    let mut generator = workload.preload_generator();
    let transact = method("Txn")?;
    for first in (0..mix.keys).step_by(PRELOAD_BATCH) {
        // A transaction's operations are its field 2, and an operation's put is that one's field 2.
        let operation = |key| field(2, &field(2, &put(Id::of(key), &mut generator)));
        let operations: Vec<_> = (first..mix.keys).take(PRELOAD_BATCH).flat_map(operation).collect();
        call(connection, &transact, &operations).await?;
    }
    Ok(())
}

async fn best_of(layouts: &[Layout], mix: Mix) -> Result<Layout> {
    let mut trials = Vec::new();
    for layout in layouts {
        trials.push((run(layout, mix, TRIAL).await?.per_second, layout));
    }
    Ok(trials.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).context("there is no layout")?.1.clone())
}

/// etcd's linearizable reads never trust a clock, so they are the same for every consistency.
async fn run(layout: &Layout, mix: Mix, duration: Duration) -> Result<Figures> {
    let workload = fresh_workload(mix);
    let range = method("Range")?;
    let store = method("Put")?;
    let connections = layout.iter().cycle().take(mix.connections.into()).cloned();
    let workers =
        connections.enumerate().map(|(number, connection)| (connection, workload.generator(number)));
    load::run(workers, duration, 1, async |(connection, generator)| {
        let kind = generator.next_kind();
        let key = generator.next_key();
        let id = Id::of(key);
        if kind == RequestKind::Read {
            let reply = call(connection, &range, &field(1, id.as_bytes())).await?;
            ensure!(holds_documents(&reply, &[key]), "etcd did not find key {}", id.as_str());
        } else {
            call(connection, &store, &put(id, generator)).await?;
        }
        Ok(kind)
    })
    .await
}

async fn find_leader(clients: &[SocketAddr]) -> Result<SocketAddr> {
    let http = crate::http_client::builder().timeout(Duration::from_secs(2)).build()?;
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

fn method(name: &str) -> Result<Uri> {
    Ok(format!("http://etcd/etcdserverpb.KV/{name}").parse()?)
}

/// A protobuf field that holds bytes or a message.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    let mut field = Vec::with_capacity(bytes.len() + 6);
    let mut length = bytes.len();
    field.put_u8(number << 3 | 2);
    while length >= 0x80 {
        field.put_u8(length as u8 | 0x80);
        length >>= 7;
    }
    field.put_u8(length as u8);
    field.put_slice(bytes);
    field
}

/// A `PutRequest` with a new document.
fn put(id: Id, generator: &mut Generator<'_>) -> Vec<u8> {
    [field(1, id.as_bytes()), field(2, &generator.document(id))].concat()
}

async fn call(connection: &mut SendRequest<Bytes>, method: &Uri, message: &[u8]) -> Result<Vec<u8>> {
    let request =
        Request::post(method.clone()).header("content-type", "application/grpc").header("te", "trailers");
    std::future::poll_fn(|context| connection.poll_ready(context)).await?;
    let (response, mut stream) = connection.send_request(request.body(())?, false)?;
    stream.send_data([&[0][..], &(message.len() as u32).to_be_bytes(), message].concat().into(), true)?;
    let (head, mut body) = response.await?.into_parts();
    let mut reply = Vec::new();
    while let Some(chunk) = body.data().await.transpose()? {
        reply.extend_from_slice(&chunk);
        body.flow_control().release_capacity(chunk.len())?;
    }
    let trailers = body.trailers().await?.unwrap_or(head.headers);
    if trailers.get("grpc-status").is_none_or(|status| status != "0") {
        bail!("etcd refused a call: {trailers:?}");
    }
    Ok(reply)
}
