//! One node, through any number of runs of its process.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::process::read_text;
use super::{Finished, Http, Process, Secrets, Signal, eventually, free_address, tiergrid};

/// A node. It dereferences to [`Http`]. Changes to its public fields take effect at its next start.
pub struct Node {
    pub name: String,
    pub data: PathBuf,
    pub peer: SocketAddr,
    pub join: Vec<SocketAddr>,
    /// More arguments. `--memory` has a default here, which one given there replaces.
    pub flags: Vec<String>,
    pub env: BTreeMap<String, String>,
    /// Its soft and hard limit on open files, if that is lower than the test's.
    pub open_files: Option<usize>,
    listen: SocketAddr,
    http: Http,
    output: PathBuf,
    process: Option<Process>,
}

impl Node {
    pub(super) fn new(name: String, dir: &Path) -> Self {
        let listen = free_address();
        Self {
            data: dir.join(&name),
            output: dir.join(&name),
            name,
            peer: free_address(),
            join: Vec::new(),
            flags: Vec::new(),
            env: BTreeMap::new(),
            open_files: None,
            listen,
            http: Http::new(format!("http://{listen}")),
            process: None,
        }
    }

    /// Adds a flag for its next start.
    pub fn flag(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.flags.extend([name.to_owned(), value.to_string()]);
        self
    }

    /// From its next start it asks for tokens, and its handle shows the admin's.
    pub fn use_tokens(&mut self, secrets: &Secrets) -> &mut Self {
        self.http = self.http.with_token(Some(&secrets.read("admin.token")));
        self.flag("--tokens", secrets.path("tokens.toml").display())
    }

    pub fn use_cluster_secret(&mut self, secrets: &Secrets) -> &mut Self {
        self.flag("--cluster-secret", secrets.path("cluster.secret").display())
    }

    /// From its next start both its ports, and its handle, use TLS.
    pub fn use_tls(&mut self, secrets: &Secrets) -> &mut Self {
        self.http.use_tls(&secrets.read("ca.pem"));
        self.flag("--tls-cert", secrets.path("node.pem").display())
            .flag("--tls-key", secrets.path("node.key").display())
            .flag("--tls-ca", secrets.path("ca.pem").display())
    }

    /// Gives it other addresses for its next start.
    pub fn change_ports(&mut self) -> &mut Self {
        self.listen = free_address();
        self.peer = free_address();
        self.http.move_to(self.listen);
        self
    }

    /// Where it serves HTTP.
    pub fn address(&self) -> SocketAddr {
        self.listen
    }

    /// A handle that does not borrow the cluster.
    pub fn http(&self) -> Http {
        self.http.clone()
    }

    /// The command that starts it.
    pub fn command(&self) -> Command {
        let mut command = tiergrid(["node", "--name", &self.name]);
        command.arg("--data").arg(&self.data);
        command.args(["--listen", &self.listen.to_string(), "--peer-listen", &self.peer.to_string()]);
        if !self.join.is_empty() {
            command
                .arg("--join")
                .arg(self.join.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(","));
        }
        if !self.flags.iter().any(|flag| flag == "--memory" || flag == "--config") {
            command.args(["--memory", "512m"]);
        }
        command.args(&self.flags).envs(&self.env);
        match self.open_files {
            Some(limit) => with_open_files(&command, limit),
            None => command,
        }
    }

    /// Starts the process and returns at once.
    pub fn spawn(&mut self) {
        assert!(self.process.is_none(), "{} is running already", self.name);
        self.process = Some(Process::spawn(&mut self.command(), &self.output));
    }

    /// Starts the process and waits until it is ready, which takes a majority.
    pub async fn start(&mut self) {
        self.spawn();
        self.wait_ready().await;
    }

    /// Starts the process and waits for it to exit by itself.
    pub async fn start_and_wait_exit(&mut self) -> Finished {
        self.spawn();
        self.wait_exit().await
    }

    /// Waits until it answers at all.
    pub async fn wait_alive(&mut self) {
        self.wait_for("/healthz").await;
    }

    pub async fn wait_ready(&mut self) {
        self.wait_for("/readyz").await;
    }

    async fn wait_for(&mut self, path: &str) {
        eventually(&format!("{path} of {} is 200", self.name), async || {
            let status = self.process().status();
            assert!(status.is_none(), "{} ended: {status:?}", self.name);
            match self.get(path).try_send().await {
                Ok(reply) if reply.is_success() => Ok(()),
                other => Err(other),
            }
        })
        .await;
    }

    /// Waits for the process to end by itself.
    pub async fn wait_exit(&mut self) -> Finished {
        self.process.take().expect("the node is not running").finish().await
    }

    /// `kill -9`. The process is gone on return.
    pub fn kill(&mut self) {
        self.process.take().expect("the node is not running");
    }

    /// SIGTERM. Waits for the process to end, and asserts that it ended well.
    pub async fn stop(&mut self) {
        self.process().signal(Signal::Terminate);
        let status = self.wait_exit().await.status;
        assert!(status.success(), "{} ended with {status} on SIGTERM", self.name);
    }

    /// SIGSTOP.
    pub fn pause(&mut self) {
        self.process().signal(Signal::Stop);
    }

    /// SIGCONT.
    pub fn resume(&mut self) {
        self.process().signal(Signal::Continue);
    }

    /// Deletes its data directory.
    pub fn wipe(&mut self) {
        assert!(self.process.is_none(), "stop {} before wiping it", self.name);
        std::fs::remove_dir_all(&self.data).unwrap();
    }

    /// Whether it was started, and not stopped or killed since.
    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the node is not running")
    }

    /// What it has logged in all its runs.
    pub fn log(&self) -> String {
        read_text(&self.output.with_extension("log"))
    }
}

fn with_open_files(command: &Command, limit: usize) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -n "$0" && exec "$@""#, &limit.to_string()]);
    shell.arg(command.get_program()).args(command.get_args()).stdin(Stdio::null());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    shell
}

impl Deref for Node {
    type Target = Http;

    fn deref(&self) -> &Http {
        &self.http
    }
}
