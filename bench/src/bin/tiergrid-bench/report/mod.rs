//! The figures of all rounds, written as `results.md` and `results.svg`.

mod chart;
mod table;

use std::collections::BTreeMap;

use anyhow::Result;

use crate::benchmark::Benchmark;
use crate::options::{Options, Side};
use crate::systems::Sample;

#[derive(Default)]
pub struct Report {
    /// By [`Side`].
    samples: BTreeMap<Benchmark, [Vec<Sample>; 2]>,
    notes: Vec<Note>,
}

/// A section after the tables of the comparisons.
struct Note {
    title: String,
    markdown: String,
}

type Figure = fn(&Sample) -> f64;

const RATE: Figure = |sample| sample.figures.per_second;
const P50: Figure = |sample| sample.figures.p50_ms;
const P99: Figure = |sample| sample.figures.p99_ms;
const CPU: Figure = |sample| sample.server_micros;
const CLIENT_CPU: Figure = |sample| sample.client_micros;
const MEMORY: Figure = |sample| sample.memory_mib;

/// One benchmark that both sides have done.
struct Comparison<'a> {
    benchmark: Benchmark,
    /// By [`Side`].
    samples: &'a [Vec<Sample>; 2],
}

impl Comparison<'_> {
    /// Tiergrid's, and the peer's.
    fn medians(&self, figure: Figure) -> [f64; 2] {
        self.samples.each_ref().map(|samples| median(samples.iter().map(figure)))
    }

    /// Tiergrid's figure over the peer's, in each round.
    fn ratios(&self, figure: Figure) -> Vec<f64> {
        let [ours, theirs] = self.samples;
        ours.iter().zip(theirs).map(|(ours, theirs)| figure(ours) / figure(theirs)).collect()
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// Three significant digits, which is more than a second run would repeat.
pub fn rounded(value: f64) -> String {
    let digits = value.max(0.1).log10().floor() as i32 + 1;
    let unit = 10_f64.powi(digits - 3);
    let mut text = format!("{:.*}", (3 - digits).clamp(0, 2) as usize, (value / unit).round() * unit);
    if digits >= 3 {
        (1..text.len()).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    }
    text
}

pub fn markdown<const N: usize>(header: [&str; N], rows: Vec<[String; N]>) -> String {
    let lines = [header.join(" | "), ["---"; N].join(" | ")].into_iter();
    let lines = lines.chain(rows.iter().map(|row| row.join(" | ")));
    lines.map(|line| format!("| {line} |")).collect::<Vec<_>>().join("\n")
}

impl Report {
    pub fn add(&mut self, benchmark: Benchmark, side: Side, sample: Sample) {
        let [rate, p50, cpu, client] = [RATE, P50, CPU, CLIENT_CPU].map(|figure| rounded(figure(&sample)));
        eprintln!(
            "{}, {side:?}: {rate} a second, median {p50} ms, {cpu} + {client} µs",
            benchmark.row().title
        );
        self.samples.entry(benchmark).or_default()[side as usize].push(sample);
    }

    pub fn note(&mut self, title: &str, text: String) {
        eprintln!("{title}: {text}");
        self.notes.push(Note { title: title.to_owned(), markdown: text });
    }

    /// Adds a line of preformatted text to the last note if that has this title, or else to a new one.
    pub fn line(&mut self, title: &str, line: String) {
        eprintln!("{line}");
        match self.notes.last_mut().filter(|note| note.title == title) {
            Some(note) => note.markdown += &format!("\n    {line}"),
            None => self.notes.push(Note { title: title.to_owned(), markdown: format!("    {line}") }),
        }
    }

    pub fn add_notes_of_baseline(&mut self, baseline: Self) {
        let retitled = |note: Note| Note { title: format!("{}: the baseline", note.title), ..note };
        self.notes.extend(baseline.notes.into_iter().map(retitled));
    }

    /// Writes the files, and prints the text. A benchmark that only one side has finished is left out.
    pub fn write(&self, options: &Options) -> Result<()> {
        let whole = self.samples.iter().filter(|(_, sides)| sides.iter().all(|samples| !samples.is_empty()));
        let comparisons: Vec<_> =
            whole.map(|(&benchmark, samples)| Comparison { benchmark, samples }).collect();
        let mut sections: Vec<_> =
            self.notes.iter().map(|note| format!("## {}\n\n{}\n", note.title, note.markdown)).collect();
        if !comparisons.is_empty() {
            sections.insert(0, table::write(&comparisons, options));
            std::fs::write(options.output.join("results.svg"), chart::draw(&comparisons, options))?;
        }
        let text = sections.join("\n");
        std::fs::write(options.output.join("results.md"), &text)?;
        println!("\n{text}\nThe results are in {}.", options.output.display());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_has_three_digits_and_separated_thousands() {
        let shown = [0.004, 0.456, 7.654, 76.54, 765.4, 7654.0, 1_234_567.0].map(rounded);
        assert_eq!(shown, ["0.00", "0.46", "7.65", "76.5", "765", "7,650", "1,230,000"]);
    }
}
