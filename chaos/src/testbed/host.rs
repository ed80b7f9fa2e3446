//! One container, and the node's process in it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use testcontainers::bollard::Docker;
use testcontainers::bollard::exec::{StartExecOptions, StartExecResults};
use testcontainers::bollard::models::{ExecConfig, PortBinding};
use testcontainers::core::{AccessMode, IntoContainerPort, Mount};
use testcontainers::runners::AsyncRunner;
use testcontainers::{ContainerAsync, GenericImage, ImageExt};
use tiergrid_api::ClusterVersion;

use super::controls::Controls;
use super::engine::OWNER_LABEL;
use super::relay::UPSTREAM_PORT;
use super::{Engine, Gluster, Image, PEER_PORT};
use crate::cluster::Node;
use crate::plan::Plan;
use crate::scenario::HostKind;
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

const HTTP_PORT: u16 = 7400;
const SMALL_DISK_BYTES: i64 = 1 << 30;
/// A container whose harness was killed ends by itself, this many seconds after its run should have.
const SPARE_LIFETIME: u64 = 3600;
/// What a shell reports of a child that got SIGKILL.
const KILLED: i32 = 137;

/// What a node is started as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Build {
    /// The release that an upgrade starts from.
    Old,
    /// The build under test, told to keep the cluster at the old one's version.
    Held,
    New,
}

impl Build {
    pub const OLD_VERSION: ClusterVersion = ClusterVersion(1);

    fn command(self) -> String {
        match self {
            Self::Old => "tiergrid-old node".into(),
            Self::Held => format!("tiergrid node --cluster-version {}", Self::OLD_VERSION),
            Self::New => "tiergrid node".into(),
        }
    }
}

pub struct Host {
    pub name: String,
    pub ip: IpAddr,
    /// The node's HTTP port, as published on this machine's loopback.
    url: String,
    pub controls: Controls,
    /// Mounted at `/host`: the node's log, process id and exit status.
    dir: PathBuf,
    container: ContainerAsync<GenericImage>,
    docker: Docker,
    /// The node runs as the user of the harness, who can therefore read and remove its files.
    user: String,
    /// The script that runs the node, whose command it finds in `$node`.
    launch: String,
    build: Mutex<Build>,
    started: AtomicBool,
}

impl Host {
    /// Starts the container, without the node.
    pub(super) async fn create(
        engine: &Engine,
        image: &Image,
        plan: &Plan,
        index: usize,
        gluster: Option<&Gluster>,
    ) -> Result<Self> {
        let name = format!("n{}", index + 1);
        let shared = match gluster {
            // What is mounted there later reaches the container too.
            Some(gluster) => format!("{}:/shared:rslave", gluster.shared_dir(index).display()),
            None => format!("{}:/shared", plan.shared_dir().display()),
        };
        let dir = plan.dir.join(&name);
        let host_kind = plan.scenario.host_kind;
        fs::create_dir_all(dir.join("data"))?;
        let bind = |path: &Path, target| Mount::bind_mount(path.to_string_lossy(), target);
        let data = match host_kind {
            HostKind::SmallDisk => Mount::tmpfs_mount("/data").with_size_bytes(SMALL_DISK_BYTES),
            _ => bind(&dir.join("data"), "/data"),
        };
        let container = GenericImage::new(image.name.as_str(), "latest")
            .with_exposed_port(HTTP_PORT.tcp())
            .with_cmd(["sleep".to_owned(), (plan.length().as_secs() * 10 + SPARE_LIFETIME).to_string()])
            .with_hostname(&name)
            .with_network(engine.name())
            .with_label(OWNER_LABEL, &engine.owner)
            .with_cap_add("NET_ADMIN")
            .with_mount(data)
            .with_mount(bind(&dir, "/host"))
            .with_mount(
                bind(&std::env::current_exe()?, "/bin/tiergrid-chaos").with_access_mode(AccessMode::ReadOnly),
            )
            .with_host_config_modifier(move |config| {
                let loopback = PortBinding { host_ip: Some("127.0.0.1".into()), host_port: None };
                config.port_bindings = Some([(HTTP_PORT.tcp().to_string(), Some(vec![loopback]))].into());
                config.binds = Some(vec![shared.clone()]);
                config.publish_all_ports = Some(false);
                if host_kind == HostKind::SmallMemory {
                    config.memory = Some(HostKind::MEMORY_LIMIT);
                    config.memory_swap = Some(HostKind::MEMORY_LIMIT);
                }
            })
            .start()
            .await
            .with_context(|| format!("cannot start the container of {name}"))?;
        let owner = fs::metadata(&dir)?;
        Ok(Self {
            ip: container.get_bridge_ip_address().await?,
            url: format!("http://127.0.0.1:{}", container.get_host_port_ipv4(HTTP_PORT).await?),
            controls: Controls::open(&dir)?,
            docker: engine.docker.clone(),
            user: format!("{}:{}", owner.uid(), owner.gid()),
            launch: String::new(),
            build: Mutex::new(if plan.scenario.upgrades { Build::Old } else { Build::New }),
            started: AtomicBool::new(false),
            name,
            dir,
            container,
        })
    }

    /// Builds the script that starts the node, now that all addresses are known.
    pub(super) async fn configure(&mut self, plan: &Plan, join: &str) -> Result<()> {
        let Self { name, ip, url, .. } = &*self;
        let host_kind = plan.scenario.host_kind;
        let peer_listen = match host_kind {
            HostKind::Relayed => format!("127.0.0.1:{UPSTREAM_PORT}"),
            _ => format!("{ip}:{PEER_PORT}"),
        };
        // Under a limit, the node has to find its budget by itself.
        let memory = if host_kind == HostKind::SmallMemory { "" } else { "--memory 512m" };
        let planted = plan.bug.map(|bug| format!("PLANTED_BUG={bug}")).unwrap_or_default();
        self.launch = format!(
            "{planted} LD_PRELOAD=/lib/shim.so $node --name {name} --data /data {memory} --insecure \
               --listen {ip}:{HTTP_PORT} --advertise {url} --peer-listen {peer_listen} --peer-advertise {ip}:{PEER_PORT} \
               --join {join} --storage-root /data --storage-root /shared --log-retention {} >>/host/node.log 2>&1 &
             echo $! >/host/pid; wait $!; echo $? >/host/exit",
            plan.scenario.log_retention
        );
        if host_kind == HostKind::Relayed {
            self.launch_detached("exec tiergrid-chaos relay 2>>/host/relay.log").await?;
        }
        Ok(())
    }

    /// The node's data directory, as this machine sees it.
    pub fn data_dir(&self) -> PathBuf {
        self.dir.join("data")
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.join("node.log")).unwrap_or_default()).into_owned()
    }

    pub fn build(&self) -> Build {
        *self.build.lock()
    }

    /// Takes effect at the next start.
    pub fn set_build(&self, build: Build) {
        *self.build.lock() = build;
    }

    /// The exit status of the node's last run, if that has ended.
    pub fn exit_status(&self) -> Option<i32> {
        self.number_in("exit")
    }

    pub async fn start(&self) -> Result<()> {
        self.spawn().await?;
        self.started.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Starts a node that is expected to exit by itself, and returns its exit status. No client is sent to it.
    pub async fn run_until_exit(&self) -> Result<i32> {
        self.spawn().await?;
        self.wait_for_exit().await
    }

    async fn wait_for_exit(&self) -> Result<i32> {
        wait_for("the node to end", RECOVERY_TIMEOUT, async || Ok(self.exit_status())).await
    }

    async fn spawn(&self) -> Result<()> {
        for file in ["pid", "exit"] {
            fs::write(self.dir.join(file), "")?;
        }
        self.launch_detached(&format!("node='{}'; {}", self.build().command(), self.launch)).await?;
        wait_for("the node's process to start", RECOVERY_TIMEOUT, async || Ok(self.number_in("pid"))).await?;
        Ok(())
    }

    /// `kill -9`.
    pub async fn kill(&self) -> Result<()> {
        self.end("KILL", KILLED).await
    }

    /// SIGTERM.
    pub async fn stop(&self) -> Result<()> {
        self.end("TERM", 0).await
    }

    async fn signal(&self, signal: &str) -> Result<()> {
        let pid = self.number_in("pid").context("the node was never started")?;
        self.shell(&format!("kill -{signal} {pid}")).await.map(drop)
    }

    async fn end(&self, signal: &str, expected: i32) -> Result<()> {
        self.check_alive()?;
        self.started.store(false, Ordering::Relaxed);
        self.signal(signal).await?;
        let status = self.wait_for_exit().await?;
        ensure!(status == expected, "{} ended with status {status} on SIG{signal}", self.name);
        Ok(())
    }

    /// SIGSTOP or SIGCONT. Docker's own pause gives up on a busy machine.
    pub async fn set_paused(&self, paused: bool) -> Result<()> {
        self.signal(if paused { "STOP" } else { "CONT" }).await?;
        if !paused {
            return Ok(());
        }
        // `kill` returns at once, and threads run on until the one that got the signal has had its turn.
        let pid = self.number_in("pid").context("the node was never started")?;
        let script = format!(
            "for f in /proc/{pid}/task/*/stat; do read s <$f; case $s in *') T '*) ;; *) echo runs;; esac; done"
        );
        let stopped = async || Ok(self.shell(&script).await?.is_empty().then_some(()));
        wait_for("every thread to stop", RECOVERY_TIMEOUT, stopped).await
    }

    /// Runs a script in the container as root, and returns its output.
    pub async fn shell(&self, script: &str) -> Result<String> {
        let id = self.prepare_exec("0:0", script).await?;
        let StartExecResults::Attached { output, .. } = self.docker.start_exec(&id, None).await? else {
            bail!("Docker did not attach to `{script}`");
        };
        let text: String = output.map_ok(|chunk| chunk.to_string()).try_collect().await?;
        let finished = async || Ok(self.docker.inspect_exec(&id).await?.exit_code);
        let status = wait_for("a command to end", RECOVERY_TIMEOUT, finished).await?;
        ensure!(status == 0, "`{script}` failed on {} with status {status}: {text}", self.name);
        Ok(text)
    }

    async fn launch_detached(&self, script: &str) -> Result<()> {
        let id = self.prepare_exec(&self.user, script).await?;
        self.docker.start_exec(&id, Some(StartExecOptions { detach: true, ..Default::default() })).await?;
        Ok(())
    }

    async fn prepare_exec(&self, user: &str, script: &str) -> Result<String> {
        let config = ExecConfig {
            cmd: Some(["sh", "-c", script].map(String::from).into()),
            user: Some(user.into()),
            attach_stdout: Some(true),
            attach_stderr: Some(true),
            ..Default::default()
        };
        Ok(self.docker.create_exec(self.container.id(), config).await?.id)
    }

    fn number_in(&self, file: &str) -> Option<i32> {
        fs::read_to_string(self.dir.join(file)).ok()?.strip_suffix('\n')?.parse().ok()
    }

    pub(super) async fn remove(self) -> Result<()> {
        Ok(self.container.rm().await?)
    }
}

impl Node for Host {
    fn name(&self) -> &str {
        &self.name
    }

    fn url(&self) -> &str {
        &self.url
    }

    fn is_started(&self) -> bool {
        self.started.load(Ordering::Relaxed)
    }

    fn check_alive(&self) -> Result<()> {
        let Some(status) = self.exit_status().filter(|_| self.is_started()) else { return Ok(()) };
        bail!(
            "{} ended by itself with status {status}: {}",
            self.name,
            self.log().lines().last().unwrap_or_default()
        )
    }

    fn reports_health(&self) -> bool {
        self.build() != Build::Old
    }

    fn log_lines_from(&self, offset: &mut u64) -> Vec<String> {
        let open = || {
            let mut file = File::open(self.dir.join("node.log"))?;
            file.seek(SeekFrom::Start(*offset))?;
            io::Result::Ok(BufReader::new(file))
        };
        let mut lines = Vec::new();
        let mut line = Vec::new();
        let Ok(mut log) = open() else { return lines };
        while log.read_until(b'\n', &mut line).is_ok() && line.pop() == Some(b'\n') {
            *offset += line.len() as u64 + 1;
            lines.push(String::from_utf8_lossy(&std::mem::take(&mut line)).into_owned());
        }
        lines
    }
}
