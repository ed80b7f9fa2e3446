//! Server processes, their ports and their processor time.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

pub const NODES: usize = 3;
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// The unit of the times in `/proc`, on every Linux.
const TICK: Duration = Duration::from_millis(10);

/// A client address and a peer address for each node, below the ports that outgoing connections get.
pub fn free_addresses() -> Result<[[SocketAddr; 2]; NODES]> {
    let addresses = (rand::random_range(24_000..30_000)..32_000)
        .map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let free: Vec<_> =
        addresses.filter(|address| TcpListener::bind(address).is_ok()).take(2 * NODES).collect();
    free.as_chunks().0.try_into().context("there are no free ports")
}

/// Repeats `attempt` until it succeeds.
pub async fn retry<T>(what: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt().await {
            Err(_) if start.elapsed() < START_TIMEOUT => tokio::time::sleep(Duration::from_millis(100)).await,
            outcome => return outcome.with_context(|| format!("gave up waiting for {what}")),
        }
    }
}

/// The nodes of one cluster. Dropping them kills them.
#[derive(Default)]
pub struct Servers(Vec<(Command, Child)>);

impl Servers {
    pub fn spawn(&mut self, mut command: Command, log: &Path) -> Result<()> {
        let log = File::create(log)?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = command
            .spawn()
            .with_context(|| format!("cannot start {:?}: run `make bench`", command.get_program()))?;
        self.0.push((command, child));
        Ok(())
    }

    /// `kill -9`.
    pub fn kill(&mut self, node: usize) -> Result<()> {
        let child = &mut self.0[node].1;
        child.kill()?;
        Ok(child.wait().map(drop)?)
    }

    pub fn restart(&mut self, node: usize) -> Result<()> {
        let (command, child) = &mut self.0[node];
        *child = command.spawn()?;
        Ok(())
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        self.0.iter().map(|(_, child)| cpu_time_of(child.id())).sum()
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for node in 0..self.0.len() {
            // It fails only if the node has ended already.
            let _ = self.kill(node);
        }
    }
}

/// The time of this process and of the load generators that it has waited for.
pub fn own_cpu_time() -> Result<Duration> {
    cpu_time_of(std::process::id())
}

fn cpu_time_of(pid: u32) -> Result<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let after_name = stat.rsplit_once(") ").context("a process's status is unreadable")?.1;
    // utime, stime, cutime and cstime.
    let ticks: Result<u32, _> = after_name.split(' ').skip(11).take(4).map(str::parse::<u32>).sum();
    Ok(TICK * ticks?)
}
