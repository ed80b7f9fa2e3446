//! The keys and documents of a benchmark, and what makes an answer right.

use std::sync::atomic::{AtomicU64, Ordering};

use rand::distr::Alphanumeric;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use tiergrid_api::Version;

/// The field that holds a document's id.
pub const ID_FIELD: &str = "k";
const OPENING: &[u8] = br#"{"k":""#;
const MIDDLE: &[u8] = br#"","v":""#;
const CLOSING: &[u8] = br#""}"#;
pub const DOCUMENT_BYTES_MIN: usize = OPENING.len() + size_of::<Id>() + MIDDLE.len() + CLOSING.len();
/// YCSB's skew.
const ZIPF_EXPONENT: f64 = 0.99;
/// Far more than a storage block, so that compression finds no repeats.
const NOISE_BYTES: usize = 1 << 20;
/// The keys whose versions are followed, which under a Zipfian distribution are the hottest.
const KEYS_FOLLOWED: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Distribution {
    Uniform,
    #[value(alias = "zipf")]
    Zipfian,
}

/// A key as ten digits.
pub type Id = [u8; 10];

pub fn id(mut key: u32) -> Id {
    let mut id = Id::default();
    for digit in id.iter_mut().rev() {
        *digit = b'0' + (key % 10) as u8;
        key /= 10;
    }
    id
}

pub struct Workload {
    keys: u32,
    zipf: Option<Zipf<f64>>,
    filler_bytes: usize,
    noise: Vec<u8>,
    /// The highest version that a write of each key was acknowledged with.
    acknowledged: Vec<AtomicU64>,
}

impl Workload {
    pub fn new(keys: u32, distribution: Distribution, document_bytes: usize, seed: u64) -> Self {
        let filler_bytes = document_bytes - DOCUMENT_BYTES_MIN;
        let zipf = || Zipf::new(keys.into(), ZIPF_EXPONENT).expect("there is at least one key");
        Self {
            keys,
            zipf: (distribution == Distribution::Zipfian).then(zipf),
            filler_bytes,
            noise: SmallRng::seed_from_u64(seed)
                .sample_iter(Alphanumeric)
                .take(NOISE_BYTES + filler_bytes)
                .collect(),
            acknowledged: (0..keys.min(KEYS_FOLLOWED)).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    pub fn draw(&self, rng: &mut SmallRng) -> u32 {
        match &self.zipf {
            Some(zipf) => rng.sample(zipf) as u32 - 1,
            None => rng.random_range(0..self.keys),
        }
    }

    pub fn write_document(&self, id: &Id, rng: &mut SmallRng, out: &mut Vec<u8>) {
        let filler = &self.noise[rng.random_range(0..NOISE_BYTES)..][..self.filler_bytes];
        [OPENING, id, MIDDLE, filler, CLOSING].iter().for_each(|part| out.extend_from_slice(part));
    }

    /// If `text` starts with a whole document of this key, what follows it.
    pub fn after_document<'a>(text: &'a [u8], id: &Id) -> Option<&'a [u8]> {
        let filler = text.strip_prefix(OPENING)?.strip_prefix(id)?.strip_prefix(MIDDLE)?;
        filler[memchr::memchr(b'"', filler)?..].strip_prefix(CLOSING)
    }

    /// Whether `reply` holds exactly the documents of these keys, in order.
    pub fn holds_documents(mut reply: &[u8], keys: &[u32]) -> bool {
        let finder = memchr::memmem::Finder::new(OPENING);
        let all = keys.iter().all(|key| {
            let rest = finder.find(reply).and_then(|at| Self::after_document(&reply[at..], &id(*key)));
            rest.inspect(|rest| reply = rest).is_some()
        });
        all && finder.find(reply).is_none()
    }

    /// The oldest version that a linearizable read of the key, begun now, may give.
    pub fn floor(&self, key: u32) -> Version {
        Version(self.acknowledged.get(key as usize).map_or(0, |version| version.load(Ordering::Relaxed)))
    }

    pub fn acknowledge(&self, key: u32, version: Version) {
        if let Some(highest) = self.acknowledged.get(key as usize) {
            highest.fetch_max(version.0, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_documents_that_were_asked_for_are_a_right_answer() {
        let workload = Workload::new(10, Distribution::Uniform, 40, 1);
        let mut reply = Vec::new();
        for key in [3, 7] {
            workload.write_document(&id(key), &mut SmallRng::seed_from_u64(1), &mut reply);
        }
        assert_eq!(reply.len(), 80);
        assert!(Workload::holds_documents(&reply, &[3, 7]));
        for wrong in [&[7, 3][..], &[3], &[3, 7, 7]] {
            assert!(!Workload::holds_documents(&reply, wrong));
        }
        assert!(!Workload::holds_documents(&reply[..79], &[3, 7]));
    }
}
