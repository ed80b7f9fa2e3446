//! Server processes, their ports, and what they use.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

const WAIT_MAX: Duration = Duration::from_secs(180);
/// The unit of the times in `/proc`, on every Linux.
const TICK: Duration = Duration::from_millis(10);

/// A client address and a peer address for each node, below the ports that outgoing connections get.
pub fn free_addresses(nodes: usize) -> Result<Vec<[SocketAddr; 2]>> {
    let addresses = (rand::random_range(24_000..30_000)..32_000)
        .map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let free: Vec<_> =
        addresses.filter(|address| TcpListener::bind(address).is_ok()).take(2 * nodes).collect();
    ensure!(free.len() == 2 * nodes, "there are no free ports");
    Ok(free.as_chunks().0.to_vec())
}

/// Repeats `attempt` until it succeeds.
pub async fn retry<T>(what: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt().await {
            Err(_) if start.elapsed() < WAIT_MAX => tokio::time::sleep(Duration::from_millis(20)).await,
            outcome => return outcome.with_context(|| format!("gave up waiting for {what}")),
        }
    }
}

/// Runs a program to its end, and gives what it printed.
pub async fn output_of(command: Command) -> Result<String> {
    let program = command.get_program().to_owned();
    let output = tokio::process::Command::from(command).kill_on_drop(true).output().await;
    let output = output.with_context(|| format!("cannot start {program:?}: install it"))?;
    ensure!(output.status.success(), "{program:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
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

    pub fn command(&self, node: usize) -> &Command {
        &self.0[node].0
    }

    pub fn processes(&self) -> Vec<Process> {
        self.0.iter().map(|(_, child)| Process(child.id())).collect()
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

#[derive(Clone, Copy)]
pub struct Process(pub u32);

impl Process {
    fn read(self, file: &str) -> Result<String> {
        Ok(fs::read_to_string(format!("/proc/{}/{file}", self.0))?)
    }

    fn number(self, file: &str, name: &str) -> Result<u64> {
        let text = self.read(file)?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        Ok(value.with_context(|| format!("a process's {file} has no {name}"))?.parse()?)
    }

    /// A figure of this process and its children. A child may end at any moment.
    fn with_children<T: std::iter::Sum>(self, figure: impl Fn(Self) -> Result<T>) -> Result<T> {
        let pids = fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let is_child =
            |other: &Self| other.number("status", "PPid:").is_ok_and(|pid| pid == u64::from(self.0));
        let children = pids.map(Self).filter(is_child).filter_map(|child| figure(child).ok());
        Ok(children.chain([figure(self)?]).sum())
    }

    /// With that of the children that it has waited for.
    pub fn own_cpu_time(self) -> Result<Duration> {
        let stat = self.read("stat")?;
        let after_name = stat.rsplit_once(") ").context("a process's status is unreadable")?.1;
        // utime, stime, cutime and cstime.
        let ticks: Result<u32, _> = after_name.split(' ').skip(11).take(4).map(str::parse::<u32>).sum();
        Ok(TICK * ticks?)
    }

    pub fn cpu_time(self) -> Result<Duration> {
        self.with_children(Self::own_cpu_time)
    }

    /// Resident memory, with pages that processes share counted once.
    pub fn memory_mib(self) -> Result<f64> {
        self.with_children(|process| Ok(process.number("smaps_rollup", "Pss:")? as f64 / 1024.0))
    }

    /// Resident memory, with all the pages that it shares.
    pub fn resident_mib(self) -> Result<f64> {
        Ok(self.number("status", "VmRSS:")? as f64 / 1024.0)
    }

    /// What it has read from a disk, as opposed to the page cache.
    pub fn bytes_read(self) -> Result<u64> {
        self.number("io", "read_bytes:")
    }
}

pub fn cpu_time(processes: &[Process]) -> Result<Duration> {
    processes.iter().map(|process| process.cpu_time()).sum()
}

/// Waits until the compactions and checkpoints that earlier work has left behind are over.
pub async fn wait_until_idle(processes: &[Process]) -> Result<()> {
    const WINDOW: Duration = Duration::from_millis(250);
    retry("the servers to fall quiet", async || {
        let before = cpu_time(processes)?;
        tokio::time::sleep(WINDOW).await;
        ensure!(cpu_time(processes)?.saturating_sub(before) < WINDOW / 4, "they are still busy");
        Ok(())
    })
    .await
}
