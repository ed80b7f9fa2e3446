//! Redis with `appendfsync always`, driven in its own protocol with nothing between the generator and the socket.

use std::io::Write;
use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::System;
use crate::Options;
use crate::load::{Draw, Figures, Mix, closed_loop, id, opening};
use crate::processes::{Process, Servers, free_addresses, retry};

const PRELOAD_BATCH: usize = 1000;

pub struct Redis {
    servers: Servers,
    primary: SocketAddr,
    replicas: usize,
    _dir: TempDir,
}

impl Redis {
    pub async fn start(options: &Options, replicas: usize) -> Result<Self> {
        let dir = options.scratch()?;
        let addresses = free_addresses(1 + replicas)?;
        let mut servers = Servers::default();
        let primary = addresses[0][0];
        for (node, [address, _]) in addresses.iter().enumerate() {
            let home = dir.path().join(node.to_string());
            let mut command = Command::new("redis-server");
            std::fs::create_dir(&home)?;
            command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--dir"]).arg(&home);
            command.args(["--appendonly", "yes", "--appendfsync", "always", "--save", ""]);
            // A replica that lags must catch up from the stream, and not be dropped for a full copy.
            command.args([
                "--client-output-buffer-limit",
                "replica 0 0 0",
                "--repl-diskless-sync-delay",
                "0",
            ]);
            if node > 0 {
                command.args(["--replicaof", "127.0.0.1", &primary.port().to_string()]);
            }
            servers.spawn(command, &home.join("log"))?;
        }
        let redis = Self { servers, primary, replicas, _dir: dir };
        let mut connection = retry("Redis", async || Connection::open(primary).await).await?;
        let draw = Draw::new(Mix::writes(options))?;
        for first in (0..options.keys).step_by(PRELOAD_BATCH) {
            connection.set(&draw, (first..options.keys).take(PRELOAD_BATCH).map(id)).await?;
        }
        redis.await_replicas(&draw).await?;
        Ok(redis)
    }

    async fn await_replicas(&self, draw: &Draw) -> Result<()> {
        // WAIT waits for the writes of its own connection.
        let mut connection = Connection::open(self.primary).await?;
        connection.set(draw, [id(0)].into_iter()).await?;
        connection.queue(&["WAIT", &self.replicas.to_string(), "120000"])?;
        let reply = format!(":{}\r\n", self.replicas);
        connection.exchange(&reply, reply.len()).await
    }
}

impl System for Redis {
    fn processes(&self) -> Vec<Process> {
        self.servers.processes()
    }

    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures> {
        let draw = Draw::new(mix)?;
        let header = format!("${}\r\n", mix.value_size);
        let connections = try_join_all((0..mix.connections).map(|_| Connection::open(self.primary))).await?;
        let began = Instant::now();
        let mut figures = closed_loop(connections, (duration, mix.batch), async |connection| {
            if !draw.is_read() {
                return connection.set(&draw, (0..mix.batch).map(|_| draw.id())).await;
            }
            let id = draw.id();
            connection.queue(&["GET", &id])?;
            connection
                .exchange(&[&header[..], &opening(&id)].concat(), header.len() + mix.value_size + 2)
                .await
        })
        .await?;
        // What the replicas still have to do is part of the work.
        if self.replicas > 0 {
            self.await_replicas(&draw).await?;
            figures.per_second = figures.operations as f64 / began.elapsed().as_secs_f64();
        }
        Ok(figures)
    }
}

struct Connection {
    socket: TcpStream,
    buffer: Vec<u8>,
}

impl Connection {
    async fn open(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self { socket, buffer: Vec::with_capacity(4096) })
    }

    fn queue(&mut self, command: &[&str]) -> Result<()> {
        write!(self.buffer, "*{}\r\n", command.len())?;
        Ok(command.iter().try_for_each(|word| write!(self.buffer, "${}\r\n{word}\r\n", word.len()))?)
    }

    /// Sends what is queued. The replies must have this start and this length.
    async fn exchange(&mut self, start: &str, length: usize) -> Result<()> {
        self.socket.write_all(&self.buffer).await?;
        self.buffer.clear();
        while self.buffer.len() < length {
            ensure!(self.socket.read_buf(&mut self.buffer).await? > 0, "Redis closed a connection");
            let got = &self.buffer;
            let shared = self.buffer.len().min(start.len());
            let is_right = got[..shared] == start.as_bytes()[..shared] && got.len() <= length;
            ensure!(is_right, "Redis answered {:?}, not {start:?}", String::from_utf8_lossy(got));
        }
        self.buffer.clear();
        Ok(())
    }

    async fn set(&mut self, draw: &Draw, ids: impl Iterator<Item = String>) -> Result<()> {
        let mut replies = String::new();
        for id in ids {
            self.queue(&["SET", &id, &draw.document(&id)])?;
            replies.push_str("+OK\r\n");
        }
        self.exchange(&replies, replies.len()).await
    }
}
