//! Server processes, their ports, and what they use.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

pub const MIB: f64 = (1 << 20) as f64;
const WAIT_MAX: Duration = Duration::from_secs(300);
/// The unit of the times in `/proc`, on every Linux.
const TICK: Duration = Duration::from_millis(10);

/// Where a server listens.
#[derive(Clone, Copy)]
pub struct Addresses {
    pub client: SocketAddr,
    pub peer: SocketAddr,
}

/// Free addresses for so many nodes, below the ports that outgoing connections get.
pub fn free_addresses(nodes: usize) -> Result<Vec<Addresses>> {
    let addresses = (rand::random_range(24_000..30_000)..32_000)
        .map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let free: Vec<_> =
        addresses.filter(|address| TcpListener::bind(address).is_ok()).take(2 * nodes).collect();
    ensure!(free.len() == 2 * nodes, "there are no free ports");
    Ok(free.as_chunks().0.iter().map(|&[client, peer]| Addresses { client, peer }).collect())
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

/// Asks every 10 ms, which is often enough to time what is awaited. Unlike [`retry`], it ends at the first error.
pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !holds().await? {
        ensure!(start.elapsed() < WAIT_MAX, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

/// Runs a program to its end, and gives what it printed.
pub async fn output_of(command: Command) -> Result<String> {
    let program = command.get_program().to_owned();
    let output = tokio::process::Command::from(command).kill_on_drop(true).output().await;
    let output = output.with_context(|| format!("cannot start {program:?}: install it"))?;
    ensure!(output.status.success(), "{program:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// A server that this program has started. Dropping it kills the server.
pub struct Server {
    command: Command,
    child: Child,
    log: PathBuf,
}

impl Server {
    pub fn spawn(mut command: Command, log: &Path) -> Result<Self> {
        let file = File::create(log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        let child = command
            .spawn()
            .with_context(|| format!("cannot start {:?}: run `make bench`", command.get_program()))?;
        Ok(Self { command, child, log: log.to_owned() })
    }

    /// `kill -9`.
    pub fn kill(&mut self) -> Result<()> {
        self.child.kill()?;
        Ok(self.child.wait().map(drop)?)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Sends SIGTERM, and waits for the server's end.
    pub async fn stop(&mut self) -> Result<()> {
        self.ensure_running()?;
        self.signal(Signal::TERM)?;
        wait_until("a server to stop", async || Ok(self.child.try_wait()?.is_some())).await
    }

    /// Starts a server again that has ended.
    pub fn restart(&mut self) -> Result<()> {
        self.child = self.command.spawn()?;
        Ok(())
    }

    /// The error has the server's log, whose file is about to be removed.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("a server ended with {status}:\n{}", fs::read_to_string(&self.log)?),
            None => Ok(()),
        }
    }

    pub fn command(&self) -> &Command {
        &self.command
    }

    pub fn process(&self) -> Process {
        Process(self.child.id())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // It fails only if the server has ended already.
        let _ = self.kill();
    }
}

/// A process id, with what `/proc` says about it.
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

    /// It includes the children that have ended, but not those that still run.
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

    /// The most resident memory that it has had.
    pub fn peak_resident_mib(self) -> Result<f64> {
        Ok(self.number("status", "VmHWM:")? as f64 / 1024.0)
    }

    /// How many reads it has made, of files and not of sockets.
    pub fn read_calls(self) -> Result<u64> {
        self.number("io", "syscr:")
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
    retry("the servers to be idle", async || {
        let before = cpu_time(processes)?;
        tokio::time::sleep(WINDOW).await;
        ensure!(cpu_time(processes)?.saturating_sub(before) < WINDOW / 4, "they are still busy");
        Ok(())
    })
    .await
}
