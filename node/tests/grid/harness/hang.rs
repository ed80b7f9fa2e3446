//! A directory that stops answering, as a mount does whose server is gone.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Cluster, Node};

/// A storage root that can be made to hang on each node.
pub struct HangingMount {
    pub root: PathBuf,
}

fn control_of(node: &Node) -> PathBuf {
    node.data.with_extension("hangs")
}

impl HangingMount {
    /// Gives the root to nodes that have not started yet.
    pub fn prepare(cluster: &mut Cluster) -> Self {
        let dir = cluster.dir().canonicalize().unwrap();
        let root = dir.join("mount");
        let library = dir.join("hang.so");
        fs::create_dir(&root).unwrap();
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/grid/harness/hang.c");
        let mut compiler = Command::new("cc");
        let status = compiler.args(["-shared", "-fPIC", "-o"]).arg(&library).arg(source).arg("-ldl").status();
        assert!(status.expect("`cc` is needed, as it is for RocksDB").success());
        for node in cluster.iter_mut() {
            let control = control_of(node);
            let variables = [("LD_PRELOAD", &library), ("HANG_PATH", &root), ("HANG_CONTROL", &control)];
            node.env.extend(variables.map(|(name, path)| (name.to_owned(), path.display().to_string())));
            node.flag("--storage-root", root.display());
        }
        Self { root }
    }

    pub fn begin(&self, node: &Node) {
        fs::write(control_of(node), "").unwrap();
    }

    pub fn end(&self, node: &Node) {
        fs::remove_file(control_of(node)).unwrap();
    }
}
