//! Data for the parts that make their own documents.

use rand::distr::{Alphanumeric, SampleString};

/// Random text, which LZ4 cannot shrink.
pub fn noise(length: usize) -> String {
    Alphanumeric.sample_string(&mut rand::rng(), length)
}

/// `count` different numbers below `end`, or all of them if there are fewer, in random order.
pub fn distinct(count: usize, end: usize) -> Vec<usize> {
    rand::seq::index::sample(&mut rand::rng(), end, count.min(end)).into_vec()
}

/// The body of a bulk write.
pub fn json_array(documents: impl Iterator<Item = String>) -> String {
    format!("[{}]", documents.collect::<Vec<_>>().join(","))
}
