//! Central storage on GlusterFS: one server on loopback, and for each host a FUSE mount with its own cache and locks.
//!
//! The mounts lie in a small tmpfs that passes them on to the containers, so a host can mount again after a crash, and
//! one `umount` takes them all away.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use walkdir::WalkDir;

use super::engine::Engine;
use super::programs::{installed, run, unmount};
use crate::plan::Plan;
use crate::scenario::GLUSTER_PATH;
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

const MOUNT_POINT: &str = "gluster";
/// Reading this attribute is how `gluster volume clear-locks` has the server drop a file's locks.
const CLEAR_LOCKS: &str = "glusterfs.clrlk.tposix.kall";
/// The node's lock on a replica's directory, and RocksDB's on each database in it.
const LOCK_FILES: [&str; 2] = ["tiergrid.lock", "LOCK"];

pub struct Gluster {
    /// The volume files and the logs.
    dir: PathBuf,
    /// The server's own directory.
    brick: PathBuf,
    port: u16,
    server: Mutex<Option<Daemon>>,
    /// By host.
    clients: Mutex<Vec<Option<Daemon>>>,
    /// Replicas whose locks were revoked before. An owner that was never told has not taken them again.
    revoked: Mutex<BTreeSet<String>>,
}

/// A process that gets SIGKILL when this is dropped, or the harness dies.
struct Daemon(Child);

impl Daemon {
    fn has_ended(&mut self) -> bool {
        !matches!(self.0.try_wait(), Ok(None))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Gluster {
    /// Why it cannot run here, if it cannot.
    pub fn missing_prerequisite() -> Option<&'static str> {
        if !fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0) {
            Some("it mounts file systems, so run it as root")
        } else if !Path::new("/dev/fuse").exists() {
            Some("there is no /dev/fuse, so load the kernel's module `fuse`")
        } else if ["glusterfsd", "glusterfs", "setpriv"].iter().any(|program| installed(program).is_err()) {
            Some("GlusterFS is missing, so run `deploy/prerequisites gluster`")
        } else {
            None
        }
    }

    /// Starts the server, and mounts its volume for every host.
    pub(super) async fn start(engine: &Engine, plan: &Plan) -> Result<Self> {
        let dir = plan.dir.join("gluster");
        let brick = plan.shared_dir();
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        fs::create_dir_all(dir.join("mounts"))?;
        for (name, text) in [("server", include_str!("server.vol")), ("client", include_str!("client.vol"))] {
            let text = text.replace("$PORT", &port.to_string()).replace("$BRICK", &brick.to_string_lossy());
            fs::write(dir.join(format!("{name}.vol")), text)?;
        }
        run(Command::new("mount")
            .args(["--types", "tmpfs", "--make-shared", &engine.name()])
            .arg(dir.join("mounts")))?;
        let clients = Mutex::new((0..plan.scenario.nodes).map(|_| None).collect());
        let gluster = Self { dir, brick, port, server: Mutex::default(), clients, revoked: Mutex::default() };
        gluster.start_server().await?;
        for host in 0..plan.scenario.nodes {
            fs::create_dir_all(gluster.mount_point(host))?;
            gluster.mount(host).await?;
        }
        Ok(gluster)
    }

    /// What a host's container has at `/shared`.
    pub(super) fn shared_dir(&self, host: usize) -> PathBuf {
        self.dir.join(format!("mounts/n{}", host + 1))
    }

    fn mount_point(&self, host: usize) -> PathBuf {
        self.shared_dir(host).join(MOUNT_POINT)
    }

    fn spawn(&self, program: &str, volume: &str, log: &str, mount_point: Option<PathBuf>) -> Result<Daemon> {
        let mut command = Command::new(installed("setpriv")?);
        command.args(["--pdeathsig", "KILL"]).arg(installed(program)?).arg("--no-daemon");
        command.arg("--volfile").arg(self.dir.join(volume)).arg("--log-file").arg(self.dir.join(log));
        command.args(mount_point).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        command.spawn().map(Daemon).with_context(|| format!("cannot start {program}"))
    }

    pub async fn start_server(&self) -> Result<()> {
        *self.server.lock() = Some(self.spawn("glusterfsd", "server.vol", "server.log", None)?);
        let listens = async || Ok(TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).await.ok().map(drop));
        let what = format!("the GlusterFS server to listen (see {}/server.log)", self.dir.display());
        wait_for(&what, RECOVERY_TIMEOUT, listens).await
    }

    /// `kill -9`. Every client loses its locks, and connects again by itself once the server is back.
    pub fn kill_server(&self) {
        self.server.lock().take();
    }

    /// SIGSTOP or SIGCONT.
    pub fn set_server_paused(&self, paused: bool) -> Result<()> {
        let pid = self.server.lock().as_ref().context("the server is not running")?.0.id();
        run(Command::new("sh").arg("-c").arg(format!("kill -{} {pid}", if paused { "STOP" } else { "CONT" })))
    }

    pub async fn mount(&self, host: usize) -> Result<()> {
        let place = self.mount_point(host);
        let log = format!("n{}.log", host + 1);
        let unmounted = fs::metadata(&place)?.dev();
        self.clients.lock()[host] = Some(self.spawn("glusterfs", "client.vol", &log, Some(place.clone()))?);
        let what = format!("GlusterFS to be mounted (see {})", self.dir.join(log).display());
        wait_for(&what, RECOVERY_TIMEOUT, async || {
            ensure!(
                !self.clients.lock()[host].as_mut().is_none_or(Daemon::has_ended),
                "waited in vain for {what}"
            );
            let found = timeout(RECOVERY_TIMEOUT, tokio::fs::metadata(&place)).await?;
            Ok(found.is_ok_and(|found| found.dev() != unmounted).then_some(()))
        })
        .await
    }

    /// Kills a host's client, with whatever it had not yet sent to the server.
    pub fn kill_client(&self, host: usize) -> Result<()> {
        self.clients.lock()[host].take();
        unmount(self.mount_point(host))
    }

    /// Has the server drop the locks on a replica's directory, of which their holder is told nothing. The mount of
    /// `observer`, another host, shows that the directory was locked before, and is free afterwards.
    pub async fn revoke_locks(&self, replica: &str, observer: usize) -> Result<()> {
        let within = Path::new(replica).strip_prefix(GLUSTER_PATH)?;
        let stored = self.brick.join(within);
        let mounted = self.mount_point(observer).join(within);
        let is_first_time = self.revoked.lock().insert(replica.to_owned());
        let revoke = move || {
            let is_locked = || match File::open(mounted.join(LOCK_FILES[0]))?.try_lock_shared() {
                Ok(()) => Ok(false),
                Err(TryLockError::WouldBlock) => Ok(true),
                Err(TryLockError::Error(error)) => Err(error),
            };
            let was_locked = is_locked()?;
            // The owner may be deleting other files meanwhile.
            for entry in WalkDir::new(&stored).into_iter().flatten() {
                if LOCK_FILES.iter().any(|name| entry.file_name() == *name) {
                    xattr::get(mounted.join(entry.path().strip_prefix(&stored)?), CLEAR_LOCKS)?;
                }
            }
            ensure!(was_locked || !is_first_time, "its owner had no lock");
            ensure!(!is_locked()?, "it is still locked");
            Ok(())
        };
        let revoked = timeout(RECOVERY_TIMEOUT, spawn_blocking(revoke)).await??;
        revoked.with_context(|| format!("revoking the locks on {replica}"))
    }
}

impl Drop for Gluster {
    /// The clients end first, which fails every call that waits for them.
    fn drop(&mut self) {
        self.clients.lock().clear();
        self.kill_server();
        if let Err(error) = unmount(self.dir.join("mounts")) {
            eprintln!("warning: a mount is left behind: {error:#}");
        }
    }
}
