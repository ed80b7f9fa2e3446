//! The history of a run that is still going on.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::{FaultRecord, History, Operation};

/// Collects a [`History`], and owns the clock that its times are read from.
pub struct Recorder {
    history: Mutex<History>,
    started: Instant,
}

impl Recorder {
    /// Starts the clock.
    pub fn start() -> Self {
        Self { history: Mutex::default(), started: Instant::now() }
    }

    pub fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn record_operation(&self, operation: Operation) {
        self.history.lock().operations.push(operation);
    }

    pub fn record_fault(&self, fault: FaultRecord) {
        self.history.lock().faults.push(fault);
    }

    /// The history so far. Do not hold it across an `await`: the clients run on the same thread.
    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock()
    }

    pub fn finish(self) -> History {
        self.history.into_inner()
    }
}
