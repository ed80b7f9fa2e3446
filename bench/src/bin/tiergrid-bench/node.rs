//! One Tiergrid node as a process on loopback, and calls to it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;
use tiergrid_api::json::excerpt;

use crate::options::Options;
use crate::processes::{Addresses, Server, free_addresses, wait_until};

pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

/// Dropping it kills the node.
pub struct Node {
    pub name: String,
    pub data: PathBuf,
    /// What other nodes give to `--join`.
    pub peer: String,
    pub api: Api,
    pub server: Server,
}

impl Node {
    /// Starts a node with its data and its log in `dir`, without waiting for it.
    pub fn spawn(
        options: &Options,
        dir: &Path,
        name: &str,
        addresses: Addresses,
        flags: &[&str],
    ) -> Result<Self> {
        let data = dir.join(name);
        let peer = addresses.peer.to_string();
        let mut command = Command::new(options.binary()?);
        command.args(["node", "--name", name, "--data"]).arg(&data);
        command.args(["--listen", &addresses.client.to_string(), "--peer-listen", &peer]).args(flags);
        let server = Server::spawn(command, &dir.join(format!("{name}.log")))?;
        Ok(Self { name: name.to_owned(), data, peer, api: Api::new(addresses.client)?, server })
    }

    /// Starts a node on free ports, and waits until it is ready.
    pub async fn start(options: &Options, dir: &Path, name: &str, flags: &[&str]) -> Result<Self> {
        let mut node = Self::spawn(options, dir, name, free_addresses(1)?[0], flags)?;
        node.wait_ready().await?;
        Ok(node)
    }

    /// Starts a node again that has ended, and waits until it is ready.
    pub async fn restart(&mut self) -> Result<()> {
        self.server.restart()?;
        self.wait_ready().await
    }

    async fn wait_ready(&mut self) -> Result<()> {
        wait_until("a node to be ready", async || {
            self.server.ensure_running()?;
            let reply = self.api.send(Method::GET, "/readyz", "").await;
            Ok(reply.is_ok_and(|(status, _)| status == StatusCode::OK))
        })
        .await
    }

    /// A `tiergrid` command that talks to this node.
    pub fn cli(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.server.command().get_program());
        command.args(arguments).env("TIERGRID_URL", &self.api.url);
        command
    }
}

/// Calls a node's HTTP API. Each call has a connection of its own, so none meets one that a restart has closed.
#[derive(Clone)]
pub struct Api {
    pub url: String,
    http: reqwest::Client,
}

impl Api {
    fn new(address: SocketAddr) -> Result<Self> {
        let http =
            crate::http_client::builder().timeout(REQUEST_TIMEOUT).pool_max_idle_per_host(0).build()?;
        Ok(Self { url: format!("http://{address}"), http })
    }

    /// The reply, whatever its status.
    pub async fn send(&self, method: Method, path: &str, body: impl ToString) -> Result<(StatusCode, Bytes)> {
        let reply =
            self.http.request(method, format!("{}{path}", self.url)).body(body.to_string()).send().await?;
        Ok((reply.status(), reply.bytes().await?))
    }

    /// The body of a reply that must be a success.
    pub async fn call(&self, method: Method, path: &str, body: impl ToString) -> Result<Bytes> {
        let (status, reply) = self.send(method.clone(), path, body).await?;
        ensure!(
            status.is_success(),
            "{method} {path} gave {status}: {}",
            excerpt(&String::from_utf8_lossy(&reply))
        );
        Ok(reply)
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        Ok(serde_json::from_slice(&self.call(Method::GET, path, "").await?)?)
    }

    pub async fn put(&self, path: &str, body: impl ToString) -> Result<Bytes> {
        self.call(Method::PUT, path, body).await
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> Result<Bytes> {
        self.call(Method::POST, path, body).await
    }

    /// The value of a metric that has no labels.
    pub async fn metric(&self, name: &str) -> Result<f64> {
        let page = self.call(Method::GET, "/metrics", "").await?;
        let value =
            str::from_utf8(&page)?.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("there is no metric {name}"))?.parse()?)
    }
}
