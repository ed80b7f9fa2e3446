//! Finds and runs programs of this machine.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub(super) fn run(command: &mut Command) -> Result<()> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// Unmounts a mount point or a source, with all the mounts beneath it.
pub(super) fn unmount(mount: impl AsRef<Path>) -> Result<()> {
    run(Command::new("umount").args(["--lazy", "--no-canonicalize"]).arg(mount.as_ref()))
}

pub(super) fn installed(program: &str) -> Result<PathBuf> {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates =
        std::env::split_paths(&search).chain(["/usr/sbin".into()]).map(|dir| dir.join(program));
    candidates
        .find(|path| path.is_file())
        .with_context(|| format!("{program} is missing: run `deploy/prerequisites chaos`"))
}
