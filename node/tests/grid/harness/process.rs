//! One run of the binary. It cannot outlive its test: a drop kills it, and so does the end of the test's thread.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use tiergrid_cli::process::{Signal, signal, spawn_tied};

use super::eventually;

/// The binary under test with these arguments, free of the caller's `TIERGRID_*` variables.
pub fn tiergrid(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tiergrid"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"TIERGRID_"))
    {
        command.env_remove(name);
    }
    command.args(args).env("NO_COLOR", "1").stdin(Stdio::null());
    command
}

/// A running process whose output goes to files.
pub struct Process {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

/// A process that has ended.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    /// Starts it, appending its output to `<stem>.out` and `<stem>.log`.
    pub fn spawn(command: &mut Command, stem: &Path) -> Self {
        let stdout = stem.with_extension("out");
        let stderr = stem.with_extension("log");
        let append = |path| File::options().create(true).append(true).open(path).unwrap();
        let child = spawn_tied(command.stdout(append(&stdout)).stderr(append(&stderr))).unwrap();
        Self { child, stdout, stderr }
    }

    /// Runs a command to its end.
    pub async fn run(command: &mut Command) -> Finished {
        let dir = tempfile::tempdir().unwrap();
        Self::spawn(command, &dir.path().join("command")).finish().await
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, which: Signal) {
        signal(&mut self.child, which).unwrap();
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn stdout(&self) -> String {
        read_text(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        read_text(&self.stderr)
    }

    /// Waits for it to end by itself.
    pub async fn finish(mut self) -> Finished {
        let status =
            eventually("the process ends", async || self.status().ok_or_else(|| self.stderr())).await;
        Finished { status, stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Finished {
    /// Asserts success, and gives the standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status.success(), "{}: {}", self.status, self.stderr);
        self.stdout
    }

    /// Asserts an orderly failure whose message has all these words.
    #[track_caller]
    pub fn fails_with(&self, words: &[&str]) {
        assert!(matches!(self.status.code(), Some(1..=100)), "{}: {}", self.status, self.stderr);
        let message = self.stderr.rfind("error:").map_or("", |start| &self.stderr[start..]);
        for word in words {
            assert!(message.contains(word), "the error lacks {word:?}: {}", self.stderr);
        }
    }
}

pub(super) fn read_text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
