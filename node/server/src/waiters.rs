//! Counting the tasks that wait for something, so that another part can tell whether any does.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub struct Waiters(AtomicUsize);

/// Counts as one waiter until it is dropped.
#[must_use]
pub struct Waiting<'a>(&'a Waiters);

impl Waiters {
    pub fn enter(&self) -> Waiting<'_> {
        self.0.fetch_add(1, Relaxed);
        Waiting(self)
    }

    pub fn any(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
