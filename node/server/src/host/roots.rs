//! The directories beneath which spaces may keep data.
//!
//! Any root may hang, so a path is checked without touching the roots that it does not lie in.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Instant;

use parking_lot::Mutex;
use tiergrid_api::{ErrorCode, Problem};
use tiergrid_cluster::coordinator::PathCheck;
use tiergrid_cluster::replication::timing;
use tiergrid_cluster::{files, layout};

use super::replica_dir::{UNFINISHED_MARKER, is_vacant};

/// The node's own parts of the data directory, which a space's paths may not use.
const RESERVED: [&str; 2] = [layout::LOG, layout::REPLICAS];

pub struct StorageRoots {
    data: PathBuf,
    roots: Vec<PathBuf>,
    /// Where each root's links last led.
    targets: Mutex<HashMap<PathBuf, PathBuf>>,
    /// The checks under way: their first directories, and when they began.
    checks: Mutex<Vec<(PathBuf, Instant)>>,
}

/// `path` with the links in the part of it that exists resolved.
fn resolve(path: &Path) -> PathBuf {
    let resolved = path
        .ancestors()
        .find_map(|known| Some(known.canonicalize().ok()?.join(path.strip_prefix(known).ok()?)));
    resolved.unwrap_or_else(|| path.to_owned())
}

impl StorageRoots {
    pub fn new(data: &Path, extra: &[PathBuf]) -> io::Result<Self> {
        let roots =
            extra.iter().map(std::path::absolute).chain([Ok(data.to_owned())]).collect::<io::Result<_>>()?;
        Ok(Self { data: data.to_owned(), roots, targets: Mutex::default(), checks: Mutex::default() })
    }

    /// The innermost root that holds `path`, which leads to `resolved`.
    fn root_of(&self, path: &Path, resolved: &Path) -> Option<&PathBuf> {
        let seems_to_hold = |root: &&PathBuf| {
            path.starts_with(root) || resolved.starts_with(self.targets.lock().get(*root).unwrap_or(root))
        };
        let holds = |root: &&PathBuf| {
            let target = resolve(root);
            let holds = resolved.starts_with(&target);
            self.targets.lock().insert((*root).clone(), target);
            holds
        };
        let (likely, others): (Vec<_>, Vec<_>) = self.roots.iter().partition(seems_to_hold);
        let innermost = likely.into_iter().filter(holds).max_by_key(|root| root.components().count());
        // A root may be a link to where the path lies.
        innermost.or_else(|| others.into_iter().find(holds))
    }

    /// Checks that `path` lies beneath a root that exists. A root is never created: it may be a mount.
    pub fn admit(&self, path: &Path) -> io::Result<()> {
        let refuse = |kind, cause: String| Err(io::Error::new(kind, format!("{} {cause}", path.display())));
        let resolved = resolve(path);
        if RESERVED.iter().any(|name| resolved.starts_with(self.data.join(name))) {
            return refuse(
                io::ErrorKind::PermissionDenied,
                "is where the node keeps its own files: choose another directory".into(),
            );
        }
        match self.root_of(path, &resolved) {
            Some(root) if root.is_dir() => Ok(()),
            Some(root) => refuse(
                io::ErrorKind::NotFound,
                format!("lies in the storage root {}, which is missing: mount it", root.display()),
            ),
            None => refuse(
                io::ErrorKind::PermissionDenied,
                format!(
                    "is outside the storage roots {:?}: choose a path beneath one, or add a --storage-root",
                    self.roots
                ),
            ),
        }
    }

    /// Checks directories that a space wants to use, and changes nothing.
    ///
    /// A request that is repeated while its path hangs is refused, or the repeats would take all threads for checks.
    pub fn check(&self, check: &PathCheck) -> Result<(), Problem> {
        let Some(first) = check.usable.iter().chain(&check.vacant).next() else { return Ok(()) };
        let this = (first.clone(), Instant::now());
        let mut checks = self.checks.lock();
        if checks.iter().any(|(path, began)| path == first && began.elapsed() >= timing::STALL) {
            let detail = format!("{} does not answer: check that disk or mount", first.display());
            return Err(Problem::new(ErrorCode::Unavailable, detail));
        }
        checks.push(this.clone());
        drop(checks);
        let outcome = self.check_each(check);
        self.checks.lock().retain(|other| *other != this);
        outcome
    }

    fn check_each(&self, PathCheck { usable, vacant }: &PathCheck) -> Result<(), Problem> {
        let usable_now = |path: &PathBuf| {
            self.admit(path)?;
            let existing = path.ancestors().find(|known| known.exists()).unwrap_or(path);
            // The name is one that a concurrent check of the same directory by another node passes over.
            let probe = existing.join(UNFINISHED_MARKER);
            File::options()
                .append(true)
                .create(true)
                .open(&probe)
                .and_then(|_| files::remove(&probe))
                .map_err(|error| {
                    io::Error::other(format!(
                        "{} cannot be written ({error}): make it a directory that the node's user may write",
                        existing.display()
                    ))
                })
        };
        let invalid = |error: io::Error| Problem::invalid(error.to_string());
        usable.iter().chain(vacant).try_for_each(usable_now).map_err(invalid)?;
        for path in vacant {
            if !is_vacant(path).map_err(invalid)? {
                let detail = format!(
                    "{} holds another replica or other files, which are never purged: empty it, or name another",
                    path.display()
                );
                return Err(Problem::new(ErrorCode::Conflict, detail));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_path_must_really_lie_beneath_a_root_that_exists() {
        let dir = tempfile::tempdir().unwrap();
        let top = dir.path().canonicalize().unwrap();
        for name in ["data", "san", "san2", "elsewhere"] {
            fs::create_dir(top.join(name)).unwrap();
        }
        std::os::unix::fs::symlink(top.join("elsewhere"), top.join("san/link")).unwrap();
        let roots = StorageRoots::new(&top.join("data"), &[top.join("san"), top.join("unmounted")]).unwrap();
        for good in ["san/a/b", "data/x"] {
            roots.admit(&top.join(good)).unwrap();
        }
        for (bad, cause) in [
            ("san2/a", "outside"),
            ("san/link/a", "outside"),
            ("unmounted/a", "missing"),
            ("data/log/a", "its own files"),
        ] {
            let error = roots.admit(&top.join(bad)).unwrap_err().to_string();
            assert!(error.contains(cause), "{bad}: {error}");
        }
    }
}
