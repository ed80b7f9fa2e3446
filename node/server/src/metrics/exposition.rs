//! A node's metrics at one moment, and their text.
//!
//! The text is Prometheus's own format, not OpenMetrics: every collector reads it, and `promtool` checks no other.

use std::fmt;

use tiergrid_api::Sample;
use tiergrid_cluster::statistics::{BUCKET_MICROS, Distribution};

const PREFIX: &str = "tiergrid_";

pub type Labels = Vec<(&'static str, String)>;

/// The samples of a metric that has no labels.
pub fn unlabelled<T>(value: T) -> [(Labels, T); 1] {
    [(Vec::new(), value)]
}

/// The samples of a metric that has one label.
pub fn labelled<K: ToString, T>(
    label: &'static str,
    values: impl IntoIterator<Item = (K, T)>,
) -> impl Iterator<Item = (Labels, T)> {
    values.into_iter().map(move |(key, value)| (vec![(label, key.to_string())], value))
}

#[derive(Default)]
pub struct MetricSet(Vec<Family>);

struct Family {
    name: String,
    kind: &'static str,
    help: &'static str,
    /// Each with what it adds to the name.
    samples: Vec<(&'static str, Labels, f64)>,
}

impl MetricSet {
    pub fn gauge(
        &mut self,
        name: &str,
        help: &'static str,
        samples: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.add(name, "gauge", help, samples.into_iter().map(|(labels, value)| ("", labels, value)));
    }

    pub fn counter(
        &mut self,
        name: &str,
        help: &'static str,
        samples: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.add(name, "counter", help, samples.into_iter().map(|(labels, value)| ("", labels, value)));
    }

    pub fn histogram(
        &mut self,
        name: &str,
        help: &'static str,
        distributions: impl IntoIterator<Item = (Labels, Distribution)>,
    ) {
        let mut samples = Vec::new();
        for (labels, Distribution { buckets, total }) in distributions {
            let ends = BUCKET_MICROS.iter().map(|micros| (*micros as f64 / 1e6).to_string());
            let mut count = 0.0;
            for (end, bucket) in ends.chain(["+Inf".to_owned()]).zip(buckets) {
                count += bucket as f64;
                samples.push(("_bucket", [&labels[..], &[("le", end)]].concat(), count));
            }
            samples.extend([("_sum", labels.clone(), total.as_secs_f64()), ("_count", labels, count)]);
        }
        self.add(name, "histogram", help, samples);
    }

    fn add(
        &mut self,
        name: &str,
        kind: &'static str,
        help: &'static str,
        samples: impl IntoIterator<Item = (&'static str, Labels, f64)>,
    ) {
        self.0.push(Family {
            name: format!("{PREFIX}{name}"),
            kind,
            help,
            samples: samples.into_iter().collect(),
        });
    }

    /// The name of every metric, also of one that has no sample now.
    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|family| family.name.as_str()).collect()
    }

    /// The samples of the metrics named, or of all if none is.
    pub fn samples(self, names: &[String]) -> Vec<Sample> {
        let wanted = self.0.into_iter().filter(|family| names.is_empty() || names.contains(&family.name));
        let samples = wanted.flat_map(|Family { name, samples, .. }| {
            samples.into_iter().map(move |(suffix, labels, value)| Sample {
                name: format!("{name}{suffix}"),
                labels: labels.into_iter().map(|(label, text)| (label.to_owned(), text)).collect(),
                value,
            })
        });
        samples.collect()
    }
}

impl fmt::Display for MetricSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Family { name, kind, help, samples } in &self.0 {
            writeln!(out, "# HELP {name} {help}.\n# TYPE {name} {kind}")?;
            for (suffix, labels, value) in samples {
                write!(out, "{name}{suffix}")?;
                for (index, (label, text)) in labels.iter().enumerate() {
                    let text = text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
                    write!(out, "{}{label}=\"{text}\"", if index == 0 { '{' } else { ',' })?;
                }
                writeln!(out, "{} {value}", if labels.is_empty() { "" } else { "}" })?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_break_out_of_its_quotes() {
        let mut set = MetricSet::default();
        set.gauge("up", "Whether it is", labelled("zone", [("a\"} 1\n\\", 2.0)]));
        assert_eq!(set.to_string().lines().last(), Some(r#"tiergrid_up{zone="a\"} 1\n\\"} 2"#));
    }
}
