//! Fencing: keeping a former owner of a directory on central storage from acting as its replica.
//!
//! A file lock is not enough: a file server revokes the locks of a client that it has not heard from, and does not
//! tell it. So a new owner first writes its claim into the directory, and only then reads the log.
//!
//! - The old owner checks for a claim after each write. If it finds none, the new owner will find the write.
//! - Between writes it checks every [`Fence::CHECK_INTERVAL`]. A check that finds no claim lets it answer for
//!   [`Fence::LEASE`], which the new owner waits out.
//!
//! `member/lease.rs` says how lease reads depend on this.

use std::io;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use crate::StorageError;
use crate::coverage::Branch;

type CheckOwner = Box<dyn Fn() -> io::Result<()> + Send + Sync>;

/// This node's ownership of a directory. Once a check has failed, the fence never holds again.
pub struct Fence {
    check_owner: CheckOwner,
    held_until: RwLock<Option<Instant>>,
    failure: OnceLock<StorageError>,
}

impl Fence {
    pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(500);
    const LEASE: Duration = Duration::from_secs(2);
    /// How long a new owner waits after its claim, unless the old one has released the directory. It covers the
    /// lease on a clock that is 20% slow, plus 1.5 s for which a client of the file system may cache what it has
    /// read.
    pub const TAKE_OVER_DELAY: Duration = Duration::from_secs(4);

    /// `check_owner` reads the directory, and fails if another node has claimed it.
    pub fn new(check_owner: impl Fn() -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { check_owner: Box::new(check_owner), held_until: RwLock::default(), failure: OnceLock::new() }
    }

    /// Whether no other node can be running the replica. This is cheap, and never waits.
    pub fn is_held(&self) -> bool {
        self.held_until.read().is_some_and(|until| Instant::now() < until)
    }

    /// Why the fence no longer holds, if a check has failed.
    pub fn failure(&self) -> Option<io::Error> {
        self.failure.get().map(|failure| failure.clone().into())
    }

    /// Checks for another node's claim now. This blocks.
    pub fn check(&self) -> io::Result<()> {
        let began = Instant::now();
        let outcome = self.failure().map_or_else(|| (self.check_owner)(), Err);
        let mut held_until = self.held_until.write();
        if let Err(error) = &outcome {
            Branch::FenceLost.reach_if(error.kind() == io::ErrorKind::ResourceBusy);
            self.failure.get_or_init(|| io::Error::new(error.kind(), error.to_string()).into());
        }
        *held_until = self.failure.get().is_none().then(|| began + Self::LEASE);
        outcome
    }

    /// Does a write, which counts only if the directory was still this node's after it.
    pub(super) fn guard(&self, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        if !self.is_held() {
            self.check()?;
        }
        write()?;
        self.check()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;

    #[test]
    fn a_write_that_a_claim_overtakes_does_not_count_and_none_follows_it() {
        let claimed = Arc::new(AtomicBool::new(false));
        let seen = claimed.clone();
        let fence =
            Fence::new(move || if seen.load(Relaxed) { Err(io::Error::other("taken")) } else { Ok(()) });
        fence.guard(|| Ok(())).unwrap();
        assert!(fence.is_held());
        let overtaken = || {
            claimed.store(true, Relaxed);
            Ok(())
        };
        assert!(fence.guard(overtaken).is_err() && !fence.is_held());
        claimed.store(false, Relaxed);
        assert!(fence.guard(|| panic!("it wrote again")).is_err() && !fence.is_held());
    }
}
