//! The counts and latency histograms of a load, and the figures that they give.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::workload::RequestKind;

const MICROSECONDS_MAX: u64 = 600_000_000;

/// The kind of a request that was answered rightly, or what was wrong.
pub type Outcome = Result<RequestKind, Fault>;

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

    fn figures(&self, requests: u64, batch: usize, time: Duration) -> Figures {
        let operations = requests * batch as u64;
        let at = |quantile| self.latency.value_at_quantile(quantile) as f64 / 1000.0;
        Figures {
            requests,
            operations,
            per_second: operations as f64 / time.as_secs_f64(),
            mean_ms: self.latency.mean().round() / 1000.0,
            p50_ms: at(0.5),
            p90_ms: at(0.9),
            p99_ms: at(0.99),
            p999_ms: at(0.999),
            max_ms: at(1.0),
        }
    }
}

/// What the connections of one thread have counted.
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
    pub(crate) fn record(&mut self, kind: RequestKind, latency: Duration, in_time: bool) {
        let series = match kind {
            RequestKind::Read => &mut self.reads,
            RequestKind::Write => &mut self.writes,
        };
        series.in_time += u64::from(in_time);
        series.latency.saturating_record(latency.as_micros() as u64);
    }

    pub(crate) fn fail(&mut self, fault: Fault) {
        let (count, text) = match fault {
            Fault::Error(text) => (&mut self.errors, text),
            Fault::Wrong(text) => (&mut self.wrong, text),
        };
        *count += 1;
        self.first_fault.get_or_insert(text);
    }

    pub(crate) fn merged(mut self, other: Self) -> Self {
        self.reads.add(&other.reads);
        self.writes.add(&other.writes);
        self.errors += other.errors;
        self.wrong += other.wrong;
        self.first_fault = self.first_fault.or(other.first_fault);
        self
    }

    fn total(&self) -> Series {
        let mut total = self.reads.clone();
        total.add(&self.writes);
        total
    }

    /// The rates count the requests that ended within the measured `duration`.
    pub(crate) fn report(self, batch: usize, duration: Duration, direct: bool) -> Report {
        let [reads, writes, total] = [&self.reads, &self.writes, &self.total()].map(|series| {
            let figures = series.figures(series.in_time, batch, duration);
            Figures { per_second: figures.per_second.round(), ..figures }
        });
        let Self { errors, wrong, first_fault, .. } = self;
        Report { seconds: duration.as_secs_f64(), direct, reads, writes, total, errors, wrong, first_fault }
    }

    /// The rate counts every request, over the time until the last reply. This also suits requests that take longer
    /// than the measured time.
    pub fn until_last_reply(&self, batch: usize, elapsed: Duration) -> Figures {
        let total = self.total();
        total.figures(total.latency.len(), batch, elapsed)
    }
}

/// An operation is one entry or query; latencies are those of requests.
#[derive(Clone, Copy, Serialize)]
pub struct Figures {
    pub requests: u64,
    pub operations: u64,
    pub per_second: f64,
    pub mean_ms: f64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
}

/// What `tiergrid bench --json` prints.
#[derive(Serialize)]
pub struct Report {
    pub seconds: f64,
    /// Whether the requests went straight to the primaries.
    pub direct: bool,
    pub reads: Figures,
    pub writes: Figures,
    pub total: Figures,
    pub errors: u64,
    pub wrong: u64,
    pub first_fault: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_reply_counts_only_in_the_rate_until_the_last_reply() {
        let mut tally = Tally::default();
        tally.record(RequestKind::Read, Duration::from_millis(1), true);
        tally.record(RequestKind::Write, Duration::from_millis(2), false);
        assert_eq!(tally.until_last_reply(5, Duration::from_secs(4)).per_second, 2.5);
        let total = tally.report(5, Duration::from_secs(1), true).total;
        assert_eq!((total.per_second, total.max_ms), (5.0, 2.0));
    }
}
