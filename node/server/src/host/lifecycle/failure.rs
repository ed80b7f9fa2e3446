//! Classifying a replica's failures.

use std::io::ErrorKind;
use std::time::Duration;

use tiergrid_cluster::StorageError;
use tiergrid_cluster::coordinator::Failure;

/// A replica that starts and then fails so many times in a row, each within [`STEADY_RUN`], is given up as damaged.
const CRASH_LOOP_MAX: u32 = 10;
const STEADY_RUN: Duration = Duration::from_secs(60);

pub fn failure_of(error: &StorageError) -> Failure {
    match error {
        StorageError::Corrupt(_) => Failure::Damaged,
        StorageError::Io(error) if error.kind() == ErrorKind::ResourceBusy => Failure::Locked,
        StorageError::Io(_) | StorageError::Unsupported(_) => Failure::Other,
    }
}

/// Notices a replica that opens and always fails soon after. It would otherwise never be down for long enough to be
/// rebuilt.
#[derive(Default)]
pub struct CrashLoopDetector {
    quick_failures: u32,
}

impl CrashLoopDetector {
    /// Counts the failure that ended a run, and gives it back: as damage, if the replica is in a crash loop.
    pub fn observe(
        &mut self,
        error: StorageError,
        ran_for: Duration,
        is_short_of_disk: bool,
    ) -> StorageError {
        let is_quick_failure =
            ran_for < STEADY_RUN && failure_of(&error) == Failure::Other && !is_short_of_disk;
        self.quick_failures = if is_quick_failure { self.quick_failures + 1 } else { 0 };
        if self.quick_failures < CRASH_LOOP_MAX {
            return error;
        }
        StorageError::Corrupt(format!("it fails after every start: {error}"))
    }
}
