//! Counting requests. Each HTTP thread has counters of its own, so threads share no cache line.

use std::time::Duration;

use parking_lot::Mutex;
use tiergrid_cluster::statistics::{Counter, Distribution, Histogram};

use super::exposition::{Labels, MetricSet};
use crate::operation::Operation;

/// The statuses that a node returns. Any other is counted as the last one.
const STATUSES: [u16; 20] =
    [200, 201, 202, 207, 304, 400, 401, 403, 404, 405, 408, 409, 410, 412, 413, 429, 503, 504, 507, 500];
/// A row for each operation, and one for the requests that name none.
const ROWS: usize = Operation::ALL.len() + 1;

#[derive(Default)]
#[repr(align(64))]
struct Row {
    statuses: [Counter; STATUSES.len()],
    durations: Histogram,
}

static TABLES: Mutex<Vec<&'static [Row; ROWS]>> = Mutex::new(Vec::new());

thread_local! {
    /// It is never freed, so that no counter decreases when a thread ends.
    static TABLE: &'static [Row; ROWS] = {
        let table = &*Box::leak(Box::new(std::array::from_fn(|_| Row::default())));
        TABLES.lock().push(table);
        table
    };
}

pub fn record_request(operation: Option<Operation>, status: u16, elapsed: Duration) {
    let row = &TABLE.with(|table| *table)[operation.map_or(ROWS - 1, |operation| operation as usize)];
    let column = STATUSES.iter().position(|known| *known == status).unwrap_or(STATUSES.len() - 1);
    row.statuses[column].add(1);
    row.durations.record(elapsed);
}

/// Whether it reads entries, may write them, or does something else.
fn kind(operation: Operation) -> &'static str {
    use Operation::*;
    match operation {
        GetEntry | GetMany | Read | Count | Aggregate => "read",
        PutEntry | DeleteEntry | PatchEntry | ChangeEntry | RenewLease | RemoveLease => "write",
        WriteMany | Batch | Transaction | Take | Clear | Change => "write",
        _ => "other",
    }
}

/// A series appears only once its count is above zero.
pub fn collect(set: &mut MetricSet) {
    let tables = TABLES.lock().clone();
    let mut counts = Vec::new();
    let mut durations = Vec::new();
    for index in 0..ROWS {
        let (name, kind) =
            Operation::ALL.get(index).map_or(("none", "other"), |known| (known.name(), kind(*known)));
        let labels: Labels = vec![("operation", name.to_owned()), ("kind", kind.to_owned())];
        let rows = || tables.iter().map(|table| &table[index]);
        for (column, status) in STATUSES.iter().enumerate() {
            let count: u64 = rows().map(|row| row.statuses[column].get()).sum();
            if count > 0 {
                counts.push(([&labels[..], &[("status", status.to_string())]].concat(), count as f64));
            }
        }
        let distribution: Distribution = rows().map(|row| &row.durations).collect();
        if distribution.buckets.iter().any(|count| *count > 0) {
            durations.push((labels, distribution));
        }
    }
    set.counter("requests_total", "Requests that clients sent to this node", counts);
    set.histogram("request_duration_seconds", "The time from a request's head to its reply's", durations);
}
