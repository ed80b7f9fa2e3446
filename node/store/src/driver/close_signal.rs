//! Waiting until a driver has closed its files.

use std::sync::{Arc, OnceLock};

/// Wakes its waiters when it is dropped. A driver keeps one as its last field.
#[derive(Default)]
pub struct CloseSignal(Arc<OnceLock<()>>);

/// Waits until a driver has closed its files, without keeping it alive.
pub struct CloseWaiter(Arc<OnceLock<()>>);

impl CloseSignal {
    pub fn waiter(&self) -> CloseWaiter {
        CloseWaiter(self.0.clone())
    }
}

impl Drop for CloseSignal {
    fn drop(&mut self) {
        self.0.get_or_init(|| ());
    }
}

impl CloseWaiter {
    /// Blocks until the signal has been dropped.
    pub fn wait(&self) {
        self.0.wait();
    }
}
