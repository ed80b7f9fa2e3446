//! What a run found. Any part of the harness adds to it, and the first broken promise ends the run.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tiergrid_cluster::coverage::Branch;

use crate::plan::Fault;
use crate::timeline;

/// A broken promise.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Violation {
    /// The promise, in the same words whenever it is broken.
    pub promise: String,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "not true that {}: {}", self.promise, self.detail)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    pub violation: Option<Violation>,
    /// How often each fault struck.
    pub faults: BTreeMap<Fault, u64>,
    pub branches: BTreeMap<Branch, u64>,
    /// How many calls the clients made.
    pub calls: u64,
    pub simulated: Duration,
    pub trace: u64,
    pub timeline: Vec<String>,
}

thread_local!(static OUTCOME: RefCell<Outcome> = RefCell::default());

pub fn update<T>(change: impl FnOnce(&mut Outcome) -> T) -> T {
    OUTCOME.with_borrow_mut(change)
}

/// Records that a promise is broken, unless another already is.
pub fn fail(promise: impl fmt::Display, detail: impl fmt::Display) {
    if !has_failed() {
        let violation = Violation { promise: promise.to_string(), detail: format!("{detail:#}") };
        timeline::note(format_args!("FAILED: {violation}"));
        update(|outcome| outcome.violation = Some(violation));
    }
}

pub fn has_failed() -> bool {
    update(|outcome| outcome.violation.is_some())
}
