//! The node processes of `tiergrid dev`.

use std::fmt;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail};
use tiergrid_api::ByteSize;
use tokio::time::sleep;

use super::{Args, POLL_INTERVAL};
use crate::credentials::{self, NODE_FLAGS};
use crate::process::{Signal, signal, spawn_tied};

const PEER_PORT_OFFSET: u16 = 100;
/// Long enough to watch the others take over.
const RESTART_DELAY: Duration = Duration::from_secs(5);
const LOG_TAIL_BYTES: u64 = 4096;
const LOG_TAIL_LINES: usize = 5;

/// All the nodes. Dropping them kills those that still run.
pub struct Nodes(Vec<Node>);

struct Node {
    name: String,
    url: String,
    log: PathBuf,
    command: Command,
    child: Child,
    restart_at: Option<Instant>,
}

impl Nodes {
    pub fn start(args: &Args) -> Result<Self> {
        let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let addresses: Vec<_> = (args.port..args.port + args.nodes)
            .map(|port| [loopback(port), loopback(port + PEER_PORT_OFFSET)])
            .collect();
        for address in addresses.iter().flatten() {
            if let Err(error) = TcpListener::bind(address) {
                bail!(
                    "cannot listen on {address}: {error}. Stop what uses the port, or choose others with --port"
                );
            }
        }
        let existing = (1..).take_while(|number| args.data.join(format!("n{number}")).is_dir()).count();
        if existing > addresses.len() {
            bail!(
                "{} holds a cluster of {existing} nodes: start it with --nodes {existing}, or choose another --data",
                args.data.display()
            );
        }
        fs::create_dir_all(&args.data).with_context(|| format!("cannot create {}", args.data.display()))?;

        if let Some(dir) = args.credentials().filter(|dir| !credentials::exist(dir)) {
            credentials::create(&dir, &[])?;
        }
        let scheme = if args.secure { "https" } else { "http" };

        let memory = match args.memory {
            Some(memory) => memory,
            None => ByteSize(tiergrid_server::config::default_memory().0 / u64::from(args.nodes)),
        };
        let join = addresses.iter().map(|[_, peer]| peer.to_string()).collect::<Vec<_>>().join(",");
        let program = std::env::current_exe()?;
        let start = |(number, [http, peer]): (u16, &[SocketAddr; 2])| {
            let name = format!("n{number}");
            let mut command = Command::new(&program);
            command.args(["node", "--name", &name, "--data"]).arg(args.data.join(&name));
            command.args([
                "--listen",
                &http.to_string(),
                "--peer-listen",
                &peer.to_string(),
                "--join",
                &join,
            ]);
            command.args(["--memory", &memory.to_string()]);
            for (flag, file) in NODE_FLAGS {
                // Variables that are meant for another cluster must not shut the user out of this one.
                command.env_remove(format!("TIERGRID{}", flag[1..].to_uppercase().replace('-', "_")));
                if let Some(dir) = args.credentials() {
                    command.arg(flag).arg(dir.join(file));
                }
            }
            Node::start(name, format!("{scheme}://{http}"), command, &args.data)
        };
        (1..).zip(&addresses).map(start).collect::<Result<_>>().map(Self)
    }

    pub fn urls(&self) -> Vec<String> {
        self.0.iter().map(|node| node.url.clone()).collect()
    }

    /// Waits until a node ends, and says why it did.
    pub async fn first_exit(&mut self) -> Error {
        loop {
            if let Some(failure) =
                self.0.iter_mut().find_map(|node| node.status().map(|status| node.failure(status)))
            {
                return failure;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Restarts nodes that are stopped from outside. Ends only when one fails by itself.
    pub async fn keep_running(&mut self) -> Result<()> {
        loop {
            self.0.iter_mut().try_for_each(Node::restart_if_stopped)?;
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Asks all to stop, and waits until they have.
    pub async fn stop(&mut self) {
        for node in &mut self.0 {
            if let Err(error) = signal(&mut node.child, Signal::Terminate) {
                eprintln!("Cannot ask {} to stop: {error}", node.name);
            }
        }
        while self.0.iter_mut().any(|node| node.status().is_none()) {
            sleep(POLL_INTERVAL).await;
        }
    }
}

impl fmt::Display for Nodes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|node| {
            writeln!(f, "  {}  {}  pid {}  log {}", node.name, node.url, node.child.id(), node.log.display())
        })
    }
}

impl Node {
    fn start(name: String, url: String, mut command: Command, data: &Path) -> Result<Self> {
        let log = data.join(format!("{name}.log"));
        let file = File::options().create(true).append(true).open(&log);
        let file = file.with_context(|| format!("cannot write {}", log.display()))?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        let child = spawn_tied(&mut command).with_context(|| format!("cannot start node {name}"))?;
        Ok(Self { name, url, log, command, child, restart_at: None })
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the node is a child of this process")
    }

    fn restart_if_stopped(&mut self) -> Result<()> {
        let Some(status) = self.status() else { return Ok(()) };
        match self.restart_at {
            None if status.code().is_some_and(|code| code != 0) => return Err(self.failure(status)),
            None => {
                eprintln!("Node {} ended ({status}). It starts again in {RESTART_DELAY:?}.", self.name);
                self.restart_at = Some(Instant::now() + RESTART_DELAY);
            }
            Some(due) if Instant::now() >= due => {
                self.child = spawn_tied(&mut self.command)
                    .with_context(|| format!("cannot start node {}", self.name))?;
                self.restart_at = None;
                eprintln!("Node {} runs again, with pid {}.", self.name, self.child.id());
            }
            Some(_) => {}
        }
        Ok(())
    }

    fn failure(&self, status: ExitStatus) -> Error {
        let tail = log_tail(&self.log).unwrap_or_else(|error| error.to_string());
        // A node that fails prints its error last, and that is all that the user needs.
        match tail.rsplit_once("\nerror: ") {
            Some((_, reason)) => anyhow!("node {} ended: {reason}", self.name),
            None => anyhow!("node {} ended ({status}). The end of {}:{tail}", self.name, self.log.display()),
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The last lines of a log, each after a line break.
fn log_tail(log: &Path) -> std::io::Result<String> {
    let mut file = File::open(log)?;
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
    file.read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let earlier = text.lines().count().saturating_sub(LOG_TAIL_LINES);
    Ok(text.lines().skip(earlier).flat_map(|line| ["\n", line]).collect())
}
