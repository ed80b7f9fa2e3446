//! Classifying a replica's failures.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tiergrid_cluster::coordinator::Failure;

/// A replica that starts and then fails so many times in a row, each within [`STEADY_RUN`], is given up as damaged.
pub const CRASH_LOOP_MAX: u32 = 10;
pub const STEADY_RUN: Duration = Duration::from_secs(60);

pub fn failure_of(error: &io::Error) -> Failure {
    match error.kind() {
        ErrorKind::ResourceBusy => Failure::Locked,
        ErrorKind::InvalidData => Failure::Damaged,
        _ => Failure::Other,
    }
}
