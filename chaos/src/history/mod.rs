//! The record of a run: every operation of the clients, and every fault.
//!
//! The traffic and the faults write it through a [`Recorder`], and the checks read nothing else. It knows nothing of
//! containers or HTTP. All times count from the start of the traffic, on the harness's own clock.

mod fault;
mod operation;
mod recorder;
mod workload;

use std::collections::BTreeMap;
use std::time::Duration;

use tiergrid_api::PartitionId;

pub use self::fault::{Fault, FaultRecord};
pub use self::operation::{Action, Listing, Operation, Outcome};
pub use self::recorder::Recorder;
pub use self::workload::{ACCOUNTS, HEALTH_TIMEOUT, OPENING_BALANCE, Workload};

#[derive(Debug, Default)]
pub struct History {
    /// In the order in which they ended.
    pub operations: Vec<Operation>,
    /// In order. No two overlap.
    pub faults: Vec<FaultRecord>,
}

/// When each partition acknowledged a probe, in order.
pub fn acknowledgements(operations: &[Operation]) -> BTreeMap<PartitionId, Vec<Duration>> {
    let mut times = BTreeMap::<_, Vec<_>>::new();
    for operation in operations {
        if let Action::Probe { partition } = operation.action {
            times
                .entry(partition)
                .or_default()
                .extend((operation.outcome == Outcome::Done).then_some(operation.end));
        }
    }
    times
}

fn as_seconds<S: serde::Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}
