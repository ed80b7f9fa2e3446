//! A node's metrics at one moment, as Prometheus text or as [`Sample`]s.
//!
//! The text is Prometheus's own format, not OpenMetrics: every collector reads it, and `promtool` checks no other.
//! The `prometheus` crate only encodes. Its registry is not used, since values are read from the node at each scrape.

use prometheus::TextEncoder;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};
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
pub struct MetricSet(Vec<MetricFamily>);

impl MetricSet {
    pub fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        self.add(name, MetricType::GAUGE, help, samples, |metric, value| {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        });
    }

    pub fn counter(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        self.add(name, MetricType::COUNTER, help, samples, |metric, value| {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        });
    }

    pub fn histogram(
        &mut self,
        name: &str,
        help: &str,
        distributions: impl IntoIterator<Item = (Labels, Distribution)>,
    ) {
        self.add(name, MetricType::HISTOGRAM, help, distributions, |metric, distribution| {
            metric.set_histogram(to_histogram(&distribution));
        });
    }

    fn add<T>(
        &mut self,
        name: &str,
        kind: MetricType,
        help: &str,
        values: impl IntoIterator<Item = (Labels, T)>,
        set_value: impl Fn(&mut Metric, T),
    ) {
        let mut family = MetricFamily::default();
        family.set_name(format!("{PREFIX}{name}"));
        family.set_help(format!("{help}."));
        family.set_field_type(kind);
        for (labels, value) in values {
            let mut metric = Metric::from_label(labels.into_iter().map(to_label_pair).collect());
            set_value(&mut metric, value);
            family.mut_metric().push(metric);
        }
        self.0.push(family);
    }

    /// The name of every metric, including those that have no sample now.
    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(MetricFamily::name).collect()
    }

    /// The Prometheus text. It declares every metric, including those that have no sample now.
    pub fn to_text(&self) -> String {
        let mut text = String::new();
        for family in &self.0 {
            if family.get_metric().is_empty() {
                // The encoder refuses a family without samples.
                let name = family.name();
                let kind = format!("{:?}", family.get_field_type()).to_lowercase();
                text += &format!("# HELP {name} {}\n# TYPE {name} {kind}\n", family.help());
            } else {
                let encoded = TextEncoder::new().encode_utf8(std::slice::from_ref(family), &mut text);
                encoded.expect("the family has a name and samples");
            }
        }
        text
    }

    /// The samples of the metrics in `names`, or of all if that is empty. There is one for each line of the text.
    pub fn samples(&self, names: &[String]) -> Vec<Sample> {
        let is_wanted =
            |family: &&MetricFamily| names.is_empty() || names.iter().any(|name| name == family.name());
        let mut samples = Vec::new();
        for family in self.0.iter().filter(is_wanted) {
            family.get_metric().iter().for_each(|metric| push_samples(&mut samples, family, metric));
        }
        samples
    }
}

fn to_label_pair((name, value): (&str, String)) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.to_owned());
    pair.set_value(value);
    pair
}

/// The `+Inf` bucket is left out, because the encoder derives it from the count.
fn to_histogram(distribution: &Distribution) -> Histogram {
    let mut buckets = Vec::new();
    let mut cumulative = 0;
    for (micros, count) in BUCKET_MICROS.into_iter().zip(distribution.buckets) {
        cumulative += count;
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(micros as f64 / 1e6);
        bucket.set_cumulative_count(cumulative);
        buckets.push(bucket);
    }
    let mut histogram = Histogram::default();
    histogram.set_bucket(buckets);
    histogram.set_sample_count(distribution.buckets.iter().sum());
    histogram.set_sample_sum(distribution.total.as_secs_f64());
    histogram
}

fn push_samples(samples: &mut Vec<Sample>, family: &MetricFamily, metric: &Metric) {
    let mut push = |suffix: &str, upper_bound: Option<String>, value: f64| {
        let labels = metric.get_label().iter().map(|pair| (pair.name().to_owned(), pair.value().to_owned()));
        samples.push(Sample {
            name: format!("{}{suffix}", family.name()),
            labels: labels.chain(upper_bound.map(|bound| ("le".to_owned(), bound))).collect(),
            value,
        });
    };
    match family.get_field_type() {
        MetricType::GAUGE => push("", None, metric.get_gauge().get_value()),
        MetricType::COUNTER => push("", None, metric.get_counter().get_value()),
        MetricType::HISTOGRAM => {
            let histogram = metric.get_histogram();
            let count = histogram.get_sample_count() as f64;
            for bucket in histogram.get_bucket() {
                push("_bucket", Some(bucket.upper_bound().to_string()), bucket.cumulative_count() as f64);
            }
            push("_bucket", Some("+Inf".to_owned()), count);
            push("_sum", None, histogram.get_sample_sum());
            push("_count", None, count);
        }
        MetricType::SUMMARY | MetricType::UNTYPED => unreachable!("a set has no way to add one"),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_label_cannot_break_out_of_its_quotes() {
        let mut set = MetricSet::default();
        set.gauge("up", "Whether it is", labelled("zone", [("a\"} 1\n\\", 2.0)]));
        assert_eq!(set.to_text().lines().last(), Some(r#"tiergrid_up{zone="a\"} 1\n\\"} 2"#));
    }

    #[test]
    fn a_metric_is_declared_with_or_without_samples() {
        let declaration = "# HELP tiergrid_hits_total Hits.\n# TYPE tiergrid_hits_total counter\n";
        let mut set = MetricSet::default();
        set.counter("hits_total", "Hits", []);
        assert_eq!(set.to_text(), declaration);

        let mut set = MetricSet::default();
        set.counter("hits_total", "Hits", unlabelled(3.0));
        assert_eq!(set.to_text(), format!("{declaration}tiergrid_hits_total 3\n"));
    }

    #[test]
    fn a_histogram_is_cumulative_and_its_samples_match_its_text() {
        let mut distribution = Distribution { total: Duration::from_millis(20_500), ..Default::default() };
        distribution.buckets[0] = 2;
        distribution.buckets[BUCKET_MICROS.len()] = 1;
        let mut set = MetricSet::default();
        set.histogram("wait", "Waits", unlabelled(distribution));

        let text = set.to_text();
        let lines: Vec<_> = text.lines().skip(2).collect();
        assert_eq!(lines[0], r#"tiergrid_wait_bucket{le="0.00005"} 2"#);
        assert_eq!(
            lines[BUCKET_MICROS.len() - 1..],
            [
                r#"tiergrid_wait_bucket{le="10"} 2"#,
                r#"tiergrid_wait_bucket{le="+Inf"} 3"#,
                "tiergrid_wait_sum 20.5",
                "tiergrid_wait_count 3",
            ]
        );
        let as_line = |Sample { name, labels, value }| match labels.into_iter().next() {
            Some((label, text)) => format!("{name}{{{label}={text:?}}} {value}"),
            None => format!("{name} {value}"),
        };
        assert_eq!(set.samples(&[]).into_iter().map(as_line).collect::<Vec<_>>(), lines);
    }
}
