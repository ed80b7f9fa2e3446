//! Redis with `appendfsync always`, driven by RESP that is encoded by hand, to keep the generator cheap.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tempfile::TempDir;
use tiergrid_bench::tally::Figures;
use tiergrid_bench::workload::{Generator, Id, Mix, RequestKind, Workload, is_document};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{PIPELINE_DEPTH, System};
use crate::load::{self, fresh_workload};
use crate::options::Options;
use crate::processes::{Process, Server, free_addresses, retry};

const PRELOAD_BATCH: usize = 1000;
const OK: &[u8] = b"+OK\r\n";

pub struct Redis {
    servers: Vec<Server>,
    primary: SocketAddr,
    replicas: usize,
    _dir: TempDir,
}

/// Starts a server that takes no snapshots, in a new directory.
pub fn spawn(address: SocketAddr, dir: &Path, flags: &[&str]) -> Result<Server> {
    std::fs::create_dir(dir)?;
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--dir"]).arg(dir);
    command.args(["--save", ""]).args(flags);
    Server::spawn(command, &dir.join("log"))
}

impl Redis {
    pub async fn start(options: &Options, replicas: usize) -> Result<Self> {
        let dir = options.scratch()?;
        let addresses = free_addresses(1 + replicas)?;
        let primary = addresses[0].client;
        let primary_port = primary.port().to_string();
        let mut servers = Vec::new();
        for (node, at) in addresses.iter().enumerate() {
            let mut flags = vec!["--appendonly", "yes", "--appendfsync", "always"];
            // A replica that lags must catch up from the stream, and not be dropped for a full copy.
            flags.extend([
                "--client-output-buffer-limit",
                "replica 0 0 0",
                "--repl-diskless-sync-delay",
                "0",
            ]);
            if node > 0 {
                flags.extend(["--replicaof", "127.0.0.1", &primary_port]);
            }
            servers.push(spawn(at.client, &dir.path().join(node.to_string()), &flags)?);
        }
        let redis = Self { servers, primary, replicas, _dir: dir };
        let mut connection = retry("Redis", async || Connection::open(primary).await).await?;
        let workload = fresh_workload(options.writes());
        let mut generator = workload.preload_generator();
        for first in (0..options.keys).step_by(PRELOAD_BATCH) {
            connection.set(&mut generator, (first..options.keys).take(PRELOAD_BATCH)).await?;
        }
        redis.await_replicas(&workload).await?;
        Ok(redis)
    }

    async fn await_replicas(&self, workload: &Workload) -> Result<()> {
        // WAIT waits for the writes of its own connection.
        let mut connection = Connection::open(self.primary).await?;
        connection.set(&mut workload.preload_generator(), [0]).await?;
        let replicas = self.replicas.to_string();
        connection.command(&["WAIT", &replicas, "120000"], &format!(":{replicas}\r\n")).await
    }
}

impl System for Redis {
    fn processes(&self) -> Vec<Process> {
        self.servers.iter().map(Server::process).collect()
    }

    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures> {
        let workload = fresh_workload(mix);
        let connections = try_join_all((0..mix.connections).map(|_| Connection::open(self.primary))).await?;
        let workers = connections
            .into_iter()
            .enumerate()
            .map(|(number, connection)| (connection, workload.generator(number)));
        let value_header = bulk_header(mix.value_size);
        let began = Instant::now();
        let mut figures = load::run(workers, duration, mix.batch, async |(connection, generator)| {
            let mut kind = RequestKind::Read;
            for _ in 0..mix.batch {
                let id = Id::of(generator.next_key());
                if generator.next_kind() == RequestKind::Read {
                    connection.queue_get(id);
                } else {
                    connection.queue_set(id, &value_header, generator);
                    kind = RequestKind::Write;
                }
            }
            connection.send_pipeline(&value_header, mix.value_size).await?;
            Ok(kind)
        })
        .await?;
        // What the replicas still have to do is part of the work.
        if self.replicas > 0 {
            self.await_replicas(&workload).await?;
            figures.per_second = figures.operations as f64 / began.elapsed().as_secs_f64();
        }
        Ok(figures)
    }
}

/// Redis with as many commands in flight as the client crate has calls.
pub struct Pipelined<'a>(pub &'a Redis);

impl System for Pipelined<'_> {
    fn processes(&self) -> Vec<Process> {
        self.0.processes()
    }

    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures> {
        self.0.drive(Mix { batch: PIPELINE_DEPTH, ..mix }, duration).await
    }
}

/// What comes before a string of this length.
fn bulk_header(length: usize) -> Vec<u8> {
    format!("${length}\r\n").into_bytes()
}

/// What a queued get or set must be answered with.
enum Reply {
    Done,
    Document(Id),
}

pub struct Connection {
    socket: TcpStream,
    /// The commands that are queued, and then their replies.
    buffer: Vec<u8>,
    awaited: Vec<Reply>,
}

impl Connection {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self { socket, buffer: Vec::with_capacity(4096), awaited: Vec::new() })
    }

    /// Sends one command, which must get this reply.
    pub async fn command(&mut self, words: &[&str], reply: &str) -> Result<()> {
        write!(self.buffer, "*{}\r\n", words.len())?;
        words.iter().try_for_each(|word| write!(self.buffer, "${}\r\n{word}\r\n", word.len()))?;
        self.exchange(reply.as_bytes(), reply.len(), |_| true).await
    }

    /// Writes new documents under these keys, in one pipeline.
    pub async fn set(
        &mut self,
        generator: &mut Generator<'_>,
        keys: impl IntoIterator<Item = u32>,
    ) -> Result<()> {
        let value_header = bulk_header(generator.value_size());
        for key in keys {
            self.queue_set(Id::of(key), &value_header, generator);
        }
        self.send_pipeline(&value_header, generator.value_size()).await
    }

    /// Queues the start of a command, which ends in the header of an id, and the id.
    fn queue_with_id(&mut self, start: &[u8], id: Id) {
        [start, id.as_bytes(), b"\r\n"].iter().for_each(|part| self.buffer.extend_from_slice(part));
    }

    fn queue_set(&mut self, id: Id, value_header: &[u8], generator: &mut Generator<'_>) {
        self.queue_with_id(b"*3\r\n$3\r\nSET\r\n$10\r\n", id);
        self.buffer.extend_from_slice(value_header);
        generator.write_document(id, &mut self.buffer);
        self.buffer.extend_from_slice(b"\r\n");
        self.awaited.push(Reply::Done);
    }

    fn queue_get(&mut self, id: Id) {
        self.queue_with_id(b"*2\r\n$3\r\nGET\r\n$10\r\n", id);
        self.awaited.push(Reply::Document(id));
    }

    /// Sends the gets and sets that are queued, and checks their replies.
    async fn send_pipeline(&mut self, value_header: &[u8], value_size: usize) -> Result<()> {
        let mut awaited = std::mem::take(&mut self.awaited);
        let start = |reply: &Reply| if matches!(reply, Reply::Done) { OK } else { value_header };
        let length = |reply: &Reply| {
            start(reply).len() + if matches!(reply, Reply::Done) { 0 } else { value_size + 2 }
        };
        let is_right = |mut rest: &[u8]| {
            awaited.iter().all(|reply| {
                let body = rest.split_off(..length(reply)).and_then(|whole| whole.strip_prefix(start(reply)));
                body.is_some_and(|body| match reply {
                    Reply::Done => true,
                    Reply::Document(id) => is_document(&body[..value_size], *id),
                })
            })
        };
        self.exchange(awaited.first().map_or(OK, start), awaited.iter().map(length).sum(), is_right).await?;
        awaited.clear();
        self.awaited = awaited;
        Ok(())
    }

    /// Sends what is queued. The replies must have this start and this length, and then pass `is_right`.
    async fn exchange(
        &mut self,
        start: &[u8],
        length: usize,
        is_right: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        self.socket.write_all(&self.buffer).await?;
        self.buffer.clear();
        while self.buffer.len() < length {
            ensure!(self.socket.read_buf(&mut self.buffer).await? > 0, "Redis closed a connection");
            let got = &self.buffer;
            let shared = got.len().min(start.len());
            // The start is checked at once, because an error may be shorter than the reply that is awaited.
            let is_expected = got[..shared] == start[..shared]
                && (got.len() < length || (got.len() == length && is_right(got)));
            ensure!(is_expected, "Redis gave the wrong answer {:?}", String::from_utf8_lossy(got));
        }
        self.buffer.clear();
        Ok(())
    }
}
