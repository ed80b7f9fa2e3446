//! A rate limit for log lines, so that a repeated failure or an unknown caller cannot flood the node's log.

use std::mem;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const PERIOD: Duration = Duration::from_secs(60);
const LINES_MAX: u32 = 10;

/// Lets a few lines of one kind through each minute.
#[derive(Default)]
pub struct Throttle(Mutex<Period>);

#[derive(Default)]
struct Period {
    began: Option<Instant>,
    lines: u32,
    skipped: u64,
}

impl Throttle {
    /// `None` if this line must be skipped. Otherwise, how many were skipped since the last one.
    pub fn admit(&self) -> Option<u64> {
        let mut period = self.0.lock();
        if period.began.is_none_or(|began| began.elapsed() >= PERIOD) {
            period.began = Some(Instant::now());
            period.lines = 0;
        }
        if period.lines == LINES_MAX {
            period.skipped += 1;
            return None;
        }
        period.lines += 1;
        Some(mem::take(&mut period.skipped))
    }
}
