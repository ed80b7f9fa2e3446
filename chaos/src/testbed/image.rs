//! The node image, put together from this machine's own files. Nothing is pulled.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use testcontainers::bollard::body_full;
use testcontainers::bollard::query_parameters::CreateImageOptions;

use super::engine::{Engine, OWNER_LABEL};
use super::programs::installed;

const APPLETS: [&str; 6] = ["sh", "sleep", "dd", "fallocate", "rm", "stat"];

/// An image with the node, its old build if there is one, the shim, a shell and `nft`.
pub struct Image {
    pub(super) name: String,
}

impl Image {
    pub async fn build(engine: &Engine, node: &Path, old_node: Option<&Path>) -> Result<Self> {
        ensure!(
            node.is_file(),
            "there is no node binary at {}: run `make chaos`, or give --binary",
            node.display()
        );
        let scratch = tempfile::tempdir()?;
        let mut programs = vec![
            ("bin/tiergrid", node.to_owned()),
            ("bin/busybox", installed("busybox")?),
            ("bin/nft", installed("nft")?),
            ("lib/shim.so", compile_shim(scratch.path())?),
        ];
        programs.extend(old_node.map(|path| ("bin/tiergrid-old", path.to_owned())));
        let mut archive = tar::Builder::new(Vec::new());
        // Docker does not read sparse members.
        archive.sparse(false);
        // The relay is this program, which is mounted rather than copied.
        let mut libraries = libraries_of(&std::env::current_exe()?)?;
        for (name, path) in &programs {
            archive.append_path_with_name(path, name)?;
            libraries.append(&mut libraries_of(path)?);
        }
        for library in libraries {
            archive.append_path_with_name(&library, library.strip_prefix("/")?)?;
        }
        for applet in APPLETS {
            let mut header = tar::Header::new_gnu();
            header.set_entry_type(tar::EntryType::Symlink);
            header.set_size(0);
            archive.append_link(&mut header, format!("bin/{applet}"), "busybox")?;
        }

        let options = CreateImageOptions {
            from_src: Some("-".into()),
            repo: Some(engine.name()),
            changes: vec![format!("LABEL {OWNER_LABEL}={}", engine.owner)],
            ..Default::default()
        };
        let progress =
            engine.docker.create_image(Some(options), Some(body_full(archive.into_inner()?.into())), None);
        progress.try_collect::<Vec<_>>().await.context("Docker cannot import the node image")?;
        Ok(Self { name: engine.name() })
    }
}

fn compile_shim(dir: &Path) -> Result<PathBuf> {
    let source = dir.join("shim.c");
    let library = dir.join("shim.so");
    std::fs::write(&source, include_str!("shim.c"))?;
    let mut compiler = Command::new("cc");
    compiler.args(["-O2", "-shared", "-fPIC", "-o"]).args([&library, &source]).args(["-ldl", "-lpthread"]);
    let output = compiler.output().context("cannot run cc: run `deploy/prerequisites chaos`")?;
    ensure!(output.status.success(), "cannot compile the shim: {}", String::from_utf8_lossy(&output.stderr));
    Ok(library)
}

/// The shared libraries that a program loads. For a static one `ldd` fails and lists none.
fn libraries_of(program: &Path) -> Result<BTreeSet<PathBuf>> {
    let listing = Command::new("ldd").arg(program).output().context("cannot run ldd")?.stdout;
    let words = str::from_utf8(&listing)?.split_whitespace();
    Ok(words.filter(|word| word.starts_with('/')).map(PathBuf::from).collect())
}
