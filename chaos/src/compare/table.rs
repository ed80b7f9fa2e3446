//! The figures of all rounds, printed as a Markdown table of medians.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::grid::Tiergrid;
use crate::{Figures, Load, Options, System};

/// One round's figures, with the processor time that an operation cost the servers and the generator.
type Sample = (Figures, [Duration; 2]);

#[derive(Default)]
pub struct Table(BTreeMap<(Load, &'static str), Vec<Sample>>);

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

impl Table {
    pub fn add(&mut self, load: Load, system: &'static str, figures: Figures, cpu: [Duration; 2]) {
        self.0.entry((load, system)).or_default().push((figures, cpu));
    }

    pub fn print(&self, options: &Options) {
        if self.0.is_empty() {
            return;
        }
        let Options { rounds, duration, connections, value_size, keys, .. } = options;
        println!(
            "\nThree nodes, fsync on, {connections} requests in flight, {keys} keys, {value_size}-byte values. \
             Medians of {rounds} rounds of {duration}.\n\n\
             | load        | system   | per second | lowest to highest | p50 ms | p99 ms | server µs | client µs | Tiergrid's lead |\n\
             | ----------- | -------- | ---------: | ----------------: | -----: | -----: | --------: | --------: | --------------: |"
        );
        let rate = |samples: &Vec<Sample>| median(samples.iter().map(|(figures, _)| figures.per_second));
        for (&(load, system), samples) in &self.0 {
            let of = |figure: fn(&Sample) -> f64| median(samples.iter().map(figure));
            let rates = || samples.iter().map(|(figures, _)| figures.per_second);
            let ours = self.0.get(&(load, Tiergrid::NAME)).filter(|_| system != Tiergrid::NAME);
            println!(
                "| {:<11} | {system:<8} | {:>10.0} | {:>17} | {:>6.2} | {:>6.2} | {:>9.1} | {:>9.1} | {:>15} |",
                format!("{load:?}"),
                rate(samples),
                format!("{:.0} to {:.0}", rates().fold(f64::MAX, f64::min), rates().fold(0.0, f64::max)),
                of(|(figures, _)| figures.p50_ms),
                of(|(figures, _)| figures.p99_ms),
                of(|(_, cpu)| cpu[0].as_secs_f64() * 1e6),
                of(|(_, cpu)| cpu[1].as_secs_f64() * 1e6),
                ours.map(|ours| format!("{:.2}×", rate(ours) / rate(samples))).unwrap_or_default(),
            );
        }
    }
}
