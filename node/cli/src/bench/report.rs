//! What a benchmark counts, and how it is shown.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::table::Table;

const MICROSECONDS_MAX: u64 = 600_000_000;

pub enum Fault {
    /// A request failed.
    Error(String),
    /// An entry was missing, stale or not the one asked for.
    Wrong(String),
}

/// The successful requests of one kind.
#[derive(Clone)]
struct Series {
    /// Those that ended within the measured time.
    in_time: u64,
    /// In microseconds. It includes those that ended late, which may be the slowest.
    latency: Histogram<u64>,
}

impl Series {
    fn add(&mut self, other: &Self) {
        self.in_time += other.in_time;
        self.latency += &other.latency;
    }

    fn figures(&self, batch: usize, length: Duration) -> Figures {
        let operations = self.in_time * batch as u64;
        let at = |quantile| self.latency.value_at_quantile(quantile) as f64 / 1000.0;
        Figures {
            requests: self.in_time,
            operations,
            per_second: (operations as f64 / length.as_secs_f64()).round(),
            mean_ms: self.latency.mean().round() / 1000.0,
            p50_ms: at(0.5),
            p90_ms: at(0.9),
            p99_ms: at(0.99),
            p999_ms: at(0.999),
            max_ms: at(1.0),
        }
    }
}

pub struct Tally {
    reads: Series,
    writes: Series,
    errors: u64,
    wrong: u64,
    first_fault: Option<String>,
}

impl Default for Tally {
    fn default() -> Self {
        let latency = Histogram::new_with_max(MICROSECONDS_MAX, 3).expect("the bounds are valid");
        let series = Series { in_time: 0, latency };
        Self { reads: series.clone(), writes: series, errors: 0, wrong: 0, first_fault: None }
    }
}

impl Tally {
    pub fn record(&mut self, read: bool, latency: Duration, in_time: bool) {
        let series = if read { &mut self.reads } else { &mut self.writes };
        series.in_time += u64::from(in_time);
        series.latency.saturating_record(latency.as_micros() as u64);
    }

    pub fn fail(&mut self, fault: Fault) {
        let (count, text) = match fault {
            Fault::Error(text) => (&mut self.errors, text),
            Fault::Wrong(text) => (&mut self.wrong, text),
        };
        *count += 1;
        self.first_fault.get_or_insert(text);
    }

    pub fn merged(mut self, other: Self) -> Self {
        self.reads.add(&other.reads);
        self.writes.add(&other.writes);
        self.errors += other.errors;
        self.wrong += other.wrong;
        self.first_fault = self.first_fault.or(other.first_fault);
        self
    }

    pub fn report(self, batch: usize, length: Duration, direct: bool) -> Report {
        let mut all = self.reads.clone();
        all.add(&self.writes);
        let [reads, writes, total] =
            [&self.reads, &self.writes, &all].map(|series| series.figures(batch, length));
        let Self { errors, wrong, first_fault, .. } = self;
        Report { seconds: length.as_secs_f64(), direct, reads, writes, total, errors, wrong, first_fault }
    }
}

/// An operation is one entry; latencies are those of requests.
#[derive(Serialize)]
struct Figures {
    requests: u64,
    operations: u64,
    per_second: f64,
    mean_ms: f64,
    p50_ms: f64,
    p90_ms: f64,
    p99_ms: f64,
    p999_ms: f64,
    max_ms: f64,
}

#[derive(Serialize)]
pub struct Report {
    seconds: f64,
    direct: bool,
    reads: Figures,
    writes: Figures,
    total: Figures,
    pub errors: u64,
    pub wrong: u64,
    pub first_fault: Option<String>,
}

impl Report {
    pub fn print(&self) -> Result<()> {
        let mut table =
            Table::new(["", "OPERATIONS", "PER SECOND", "P50 MS", "P90 MS", "P99 MS", "P99.9 MS", "MAX MS"]);
        for (name, it) in [("reads", &self.reads), ("writes", &self.writes), ("total", &self.total)] {
            if it.requests > 0 || name == "total" {
                let latencies =
                    [it.p50_ms, it.p90_ms, it.p99_ms, it.p999_ms, it.max_ms].map(|ms| format!("{ms:.2}"));
                table.row(
                    [name.to_owned(), it.operations.to_string(), it.per_second.to_string()]
                        .into_iter()
                        .chain(latencies),
                );
            }
        }
        table.print()
    }
}
